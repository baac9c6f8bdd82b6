// Package epochs runs groups whose members change. Each correct node has the real machines
// of packages protocol, closing, change and merge, and a small driver that does for them
// what the engine, the keeper and the copier do. A seed fixes a whole run.
//
// # What a seed chooses
//
// A group of 1 to 7 goes through storms until it has changed one to three times, with a calm
// only now and then.
//
//   - Operators replace a member or all, grow and shrink the group, ask for a fresh key and
//     bring a former member back. They make rival proposals, withdraw, and propose again.
//   - Notices, logs, statements and lists stall apart. A member that has just signed a key may
//     fall deaf for several phases, while the rest go on to remove it.
//   - A node may crash between any two things that it does, and loses what has not landed.
//   - Members lose their disks or die, and leavers are switched off early, as far as each
//     epoch's f allows. Released leavers are switched off without limit.
//   - Members limit their ECHOs. A calm lifts the limits, but not at a member that has stopped.
//   - The clock jumps by seconds, minutes or a day.
//
// # The coalition
//
// It votes for chosen batches at chosen members, equivocates and front-runs. It says each
// member's statements back to it, or false ones, and forges STOPs and shares of coins. It
// backs and confirms anything, keeps the last signature of a key, saves up a mandate until a
// rival has one, asks for needless renewals, and puts forward a successor of its own. It lies
// alike about outcomes, and reverses, cuts short and invents lists.
//
// # What must hold
//
// Package judge has the promises. Safety is checked all along. In a calm the coalition is
// silent, and every correct member must reach the latest epoch with all its messages and
// history. In the last, the coalition also attends ceremonies and says that it has started.
// Then lost members must come back, slow leavers learn the outcome, and ended epochs go.
//
// # What is a model
//
// The cipher, the ceremony and the handshakes are. Nobody prunes, or runs from a stale disk.
// One seed in 500 has real signatures and shares of coins, and encodes its notices and ledgers.
//
// # Reading a failure
//
// Each line of a trace starts with its round. People are numbers, and 2b is the second
// proposal for epoch 2; the first is always the renewal.
//
// # Files
//
//	epochs.go     what a seed chooses once
//	weather.go    what it chooses for each phase
//	world.go      the storms; calm.go, the calms
//	operators.go  proposals, approvals and mishaps
//	node.go       the keeper; board.go, its notices; ceremony.go; history.go, its copying
//	seat.go       the engine of one epoch; disk.go, its writes
//	coalition.go  false frames and statements; lies.go, false notices and lists
//	pool.go       identities and groups; crypto.go, the stand-ins
//	coin_test.go  a scheduler that plays against the coin
package epochs
