// Package sim runs groups of real protocol machines, in one goroutine, through hostile
// schedules, crashes and colluding members. A seed fixes a whole run, for as long as the
// simulator and the protocol stay the same. A small driver stands in for the engine, the
// streams and the store, and a batch holds one message.
//
// # What a seed chooses
//
// A run is one to three storms of one to four phases. After each storm the network heals,
// crashed members restart and the faulty ones fall silent, until nothing moves.
//
//   - The group has 4 to 13 members, most often 4, 5 or 7. f are faulty, or fewer in 15%
//     of seeds.
//   - The window is 1 to 4, or 16, and the cache 1 to 3, or 64. Small values make logs
//     pause and the queue spill to disk.
//   - The cryptography is a stand-in, except that seeds divisible by 200 use package keys.
//   - Each phase has links stalled one way, a deaf member, a partition, or two senders
//     joined only by a hub.
//   - A write takes time, and the machine runs on meanwhile. A crash loses all that has
//     not landed. Any number of members may be down.
//   - The seed also picks how many frames are read at once, when repair is asked for, and
//     the order in which batches decrypt.
//   - In one phase in four, members raise and lower limits on ECHOs. Healing lifts them.
//
// # Adversaries
//
// The faulty members see every frame and every member's state, and may show each member
// a different log. All but the twins vote for chosen batches at chosen members, so that
// some run ahead on votes that the rest never get. Each also has a role:
//
//   - front-run answers a batch the instant that the coalition can read it, cuts the
//     member that lags most off from the batch's sender, and rushes the answer.
//   - equivocate fills one slot with two batches.
//   - withhold keeps INITs, votes or shares from chosen members, and answers no repair.
//   - bad-share sends wrong shares. It also seals under a wrong key, and sends a member
//     that lacks one share the one that makes the unchecked combination give that key.
//   - copy-ciphertext offers a recent ciphertext in a slot of its own.
//   - garbage seals batches that fail their proof, their decryption or the grammar.
//   - flood sends repeats, malformed frames, frames for far slots, ACKs for slots that
//     never commit, and repair requests.
//   - lie-in-repair answers, asked or not, with other ciphertexts and with READYs that
//     are not in its log.
//   - lie-at-reconnect resumes its log from an earlier position, in another order, with
//     votes for rival batches.
//   - twins runs two honest machines under one identity, and moves members from one's log
//     to the other's.
//
// # What must hold for correct members
//
//   - Agreement: all show the same text in a slot, or all skip it.
//   - Integrity: a sender's slots are delivered once each and in order, with a text that
//     was sealed for that slot. Only a faulty sender's can be garbage.
//   - Order: a batch is delivered after all that could be read when it was sealed. A batch
//     can be read once the shares that correct members have sent, plus the coalition's
//     own, reach the key's threshold.
//   - Progress: after each storm, all have delivered all that any accepted or delivered.
//   - Durability: after a restart, a member remembers all that it accepted, and exactly
//     what it showed.
//   - Memory: with a window of W, there are at most n·W open slots and n−1 pending ACKs
//     for each, a cache within its size plus one write, and no stray record on disk. These
//     are sampled at one write in ten. No INIT or ECHO is sent more than W past delivery.
//   - Blame: none is reported as faulty.
//   - Soundness: no machine returns an error or panics.
//
// The test runs seeds 1 to 1,000. It also fails if they stop reaching something that they
// should, such as a paused log, a repair, or any role's attack, or if either path to
// commit is taken less than once in twenty deliveries.
//
// # Reading a failure
//
// scripts/simulate.sh stops at a fault with exit status 1. It prints the phases, the
// crashes and each event for the slots concerned, by step; --full prints all events. 2/1
// is member 2's first slot, and m2 is a batch.
//
//	seed 5: 5 members, window 2, cache 2, 1 is equivocate
//	      0  -- two wings; 1 misses [0 2 3 4]; 2 misses [3]; 3 misses [2]
//	      5  2 seals m2 for 2/1
//	     68  2 sends INIT 2/1 m2
//	    ...
//	    715  3 delivers 3/3 as "m5"
//	FAULT order: member 3 delivered 3/3 before 2/1, which could be read when 3/3 was sealed
//
// # The comparison
//
// [Races] plays f front-runners against each protocol. A front-run succeeds if a correct
// member delivers the answer before the batch that it answers. There are fewer tries
// against bcrb, where a batch can be read only once n−2f correct members have committed it.
//
// [Costs] takes bcrb's sizes from package wire, plus the encryption in INIT, and leaves out
// the header before each run of frames. The baselines have fields of the same widths, and
// 9 bytes for each entry of a list. As in Bracha's protocol their ECHO and READY repeat the
// batch, and so its list; the repeated plaintext is not counted.
//
// # Files
//
//	scenario.go   what a seed chooses once: size, window, adversaries
//	weather.go    what it chooses for each phase: stalls, partitions, crashes
//	world.go      the schedule
//	replica.go    a member: its machine, its keys and repair
//	disk.go       its writes and restarts
//	paths.go      whether it committed on ECHOs or on READYs
//	coalition.go  what faulty members do together
//	adversary.go  what each kind does alone
//	cipher.go     stand-in cryptography; tdh2.go and forge.go use the real one
//	bracha.go     two other protocols, for compare.go and cost.go
//	check/        the judge
package sim
