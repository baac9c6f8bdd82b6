// Package sim runs whole groups on one goroutine, through hostile schedules, crashes and colluding members.
// Each correct node is the real core of the engine and the real core of the epoch manager, with the real
// state machines of packages protocol, agreement, change and merge inside. The simulator gives the cores
// their events, and carries out their effects. A seed fixes a whole run, for as long as the code stays the
// same. Package check has the promises that are checked.
//
// # Terms
//
// A person is a number that stands for one peer ID through all epochs. A member is a position in one epoch's
// list. A replica is one node's part in one epoch. The coalition is all faulty people, who act together, and a
// liar is one of them. A text is the messages of one call to publish. To front-run is to read a message early,
// and try to get an answer delivered before it. A laggard is a correct member that receives none of one kind of
// traffic for several phases. A notice is what one node tells another about changes of members, such as which
// proposal it approves. The frames (INIT, ECHO, READY, ACK) are explained in docs/protocol.md, and the
// statements (such as STOP and DONE) in docs/epochs.md, and blocks in docs/order.md.
//
// # What is modelled
//
// Models stand in for whatever does I/O: the streams and their handshakes, the store and the home, the key
// ceremony, and the requests that copy history. Nobody prunes, tears a write or runs from a stale disk. The
// cryptography is a stand-in too, except that one seed in 250 uses package keys, and also encodes its notices
// and saved states.
//
// # What a seed chooses
//
// A run is a series of phases, each with its own faults. After a few phases comes a recovery, in which the
// network heals, crashed nodes restart and the faulty members fall silent, until nothing happens any more.
// Safety is checked all the time, and progress in each recovery.
//   - The window is 1 to 4 slots, or 16, and the cache is 1 to 3 slots, or 64. Small values make logs pause,
//     and make the queue of committed slots spill to disk.
//   - Links stall in one direction, and each kind of traffic stalls separately. A member may receive nothing,
//     the group may be partitioned, or two senders may be joined only through a hub.
//   - Encrypting, spooling, decrypting, repair and writes take time, and end in any order. A node may crash
//     between any two effects, and loses all that has not reached its disk.
//   - The clock moves at a different pace in each phase, and some members limit their ECHOs.
//
// There are two kinds of run. One has 4 to 13 fixed members, and takes small steps. In the other, a group of
// 1 to 7 changes its members one to three times:
//   - Operators replace one member or all, grow and shrink the group, ask for a fresh key, and bring a former
//     member back. They make rival proposals, withdraw, and propose again.
//   - A member that has just signed a key may stop receiving, while the rest go on to remove it.
//   - Members lose their disks or die, and leavers are switched off early, as far as each epoch's f allows.
//     Released leavers are switched off without limit.
//   - The clock jumps by seconds, minutes or a day.
//   - In the last recovery, the faulty members take part in ceremonies, and say that they have started the
//     latest epoch. Members that lost their disks must then come back, slow leavers must learn the outcome,
//     and ended epochs must be deleted.
//
// Each kind of run is played in two forms, which gives the four subtests of TestSeeds. In "fixed" and "changing",
// all epochs are causal. In "ordered", 2 to 10 fixed members have a total order, and in some phases up to f of them
// fall many blocks behind. In "switching", the members change, and each proposal may have either order.
//
// # The faulty members
//
// Up to f members of each epoch collude. In the broadcast each has a role, such as front-run, equivocate or
// twins; adversary.go describes them all.
//
// In a block, they repeat each member's statements back to it, send false ones, and speak in the wrong block. They
// propose too few slots or too many, and name successors that nobody has approved.
//
// In a change of members, they repeat each member's statements back to it or send false ones, and they forge
// STOPs and shares of coins. They approve and confirm anything, withhold the last signature of a key, and
// hold back an approval certificate until a rival proposal has one. They ask for needless renewals, and make
// a proposal of their own. They all tell the same lies about outcomes, and they reverse, truncate and invent
// lists of history.
//
// # Running it
//
//	go test ./internal/lab/sim -run TestSeeds -first 1 -seeds 100000 -timeout 0 -v
//	go test ./internal/lab/sim -run TestSeeds/fixed -replay 5 -v
//
// With 1,000 seeds or more, the test also fails if the seeds no longer reach some event in counts.go.
//
// A replay prints the phases, the crashes, and all events of the batches that broke a promise. Each line
// begins with its step. With -full it prints all events. People appear as numbers. "m2 (3/1 of 0)" is the
// batch m2, made for person 3's first slot in epoch 0. "2b" is the second proposal for epoch 2. The first
// proposal for an epoch is always the renewal.
//
// # Files
//
//	scenario.go    what a seed chooses once; pool.go has the identities and groups
//	world.go       one run
//	faults.go      what the network and the disks do in a phase
//	run_*.go       the phases of each kind of run; recovery.go has the recoveries
//	operators.go   proposals, approvals, lost disks and dead members
//	node.go        a node and its crashes
//	manager.go     the effects of its epoch manager; see also notices.go, ceremony.go and history.go
//	replica.go     the effects of its engine; disk.go has the writes, and streams.go the logs and repair
//	coalition.go   what the faulty members do together; adversary.go has what each does alone
//	statements.go  their lies in the closing; lies.go has those in notices and lists of history
//	blocks.go      the statements of an ordered epoch, and the lies in them
//	cipher.go      the cryptography; package forge attacks the real one
//	bracha.go      two other protocols, for compare_test.go
package sim
