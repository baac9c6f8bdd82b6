// Package sim runs whole groups on one goroutine, through hostile schedules, crashes and
// colluding members. Each correct node is the real core of the engine and of the epoch manager, with
// the real machines of packages protocol, closing, change and merge inside. The simulator gives
// the cores their events and carries out their effects. A seed fixes a whole run, for as long
// as the code stays the same. Package check has the promises.
//
// # What is a model
//
// The models stand in for whatever does I/O: the streams and their handshakes, the store and
// the home, the key ceremony, and the requests of the copier. Nobody prunes, tears a write or
// runs from a stale disk. The cryptography is a stand-in, except that one seed in 250 uses
// package keys, and encodes its notices and ledgers.
//
// # What a seed chooses
//
// A run is a series of storms. A storm has a few phases, and each phase has its own faults. In
// the calm after a storm the network heals, crashed nodes restart and the faulty members fall
// silent, until nothing happens any more. Safety is checked all along, and progress in each calm.
//
//   - The window is 1 to 4 slots, or 16, and the cache 1 to 3, or 64. Small values make logs
//     pause and the queue spill to disk.
//   - Links stall one way, and each kind of traffic stalls apart. A member may be deaf, the
//     group partitioned, or two senders joined only by a hub.
//   - Sealing, spooling, decrypting, repair and writes take time, and end in any order. A node
//     may crash between any two effects, and loses all that has not landed on its disk.
//   - The clock moves at a different pace in each phase, and some members limit their ECHOs.
//
// There are two kinds of run. One has fixed members, 4 to 13 of them, and takes small steps.
// In the other, a group of 1 to 7 changes its members one to three times:
//
//   - Operators replace a member or all, grow and shrink the group, ask for a fresh key and
//     bring a former member back. They make rival proposals, withdraw, and propose again.
//   - A member that has just signed a key may fall deaf, while the rest go on to remove it.
//   - Members lose their disks or die, and leavers are switched off early, as far as each
//     epoch's f allows. Released leavers are switched off without limit.
//   - The clock jumps by seconds, minutes or a day.
//   - In the last calm, the faulty members attend ceremonies and say that they have started.
//     Then lost members must come back, slow leavers learn the outcome, and ended epochs go.
//
// # The faulty members
//
// Up to f members of each epoch collude. In the broadcast each has a role, such as front-run,
// equivocate or twins; adversary.go describes them all. In a change they say each member's
// statements back to it, or false ones, and forge STOPs and shares of coins. They back and
// confirm anything, keep the last signature of a key, save up an approval certificate until a rival has one,
// ask for needless renewals, and put forward a successor of their own. They lie alike about
// outcomes, and reverse, cut short and invent lists of history.
//
// # Running it
//
//	go test ./internal/lab/sim -run TestSeeds -first 1 -seeds 100000 -timeout 0 -v
//	go test ./internal/lab/sim -run TestSeeds/fixed -replay 5 -v
//
// With 1,000 seeds or more, the test also fails if they no longer reach something in counts.go.
// A replay prints the phases, the crashes and all events of the batches that broke a promise,
// each after its step; -full prints all events. People are numbers. "m2 (3/1 of 0)" is the batch
// m2, sealed for person 3's first slot in epoch 0. "2b" is the second proposal for epoch 2, and
// the first is always the renewal.
//
// # Files
//
//	scenario.go   what a seed chooses once; pool.go has the identities and groups
//	world.go      one run
//	faults.go     what the network and the disks do in a phase
//	storm_*.go    the storms of each kind of run; calm.go, the calms
//	operators.go  proposals, approvals and mishaps
//	node.go       a node and its crashes
//	manager.go    its epoch manager's effects; board.go, notices; ceremony.go; history.go, copying
//	replica.go    its engine's effects; disk.go, writes; streams.go, logs and repair
//	coalition.go  what faulty members do together; adversary.go, what each does alone
//	statements.go their lies in the closing; lies.go, those in notices and lists
//	cipher.go     the cryptography; package forge attacks the real one
//	bracha.go     two other protocols, for compare_test.go
package sim
