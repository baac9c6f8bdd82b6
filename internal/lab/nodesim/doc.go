// Package nodesim runs whole nodes in virtual time. Each is opened with node.Open, and has its real
// libp2p host, cryptography and store. Only the sockets (package simnet), the disk's syncs (package
// storetest) and the clock (testing/synctest) are simulated.
//
//	go test ./internal/lab/nodesim -run TestSeeds -v -timeout 0 -seeds 1-2000
//	go test ./internal/lab/nodesim -run TestSeeds -v -seed 7
//
// The first prints how many seeds reached each kind of event. The second prints one seed's plan and
// trace. -transport forces tcp or quic.
//
// # What a seed draws
//
// A seed fixes a plan (plan.go): the group and how it is founded, the links, each member's host and
// settings, the load, the liars, and a few stages. A stage has a change of members, some faults
// (faults.go), or both at once. Faults that pass may hit any number of members. Members that lie,
// die or lose their data are at most f of every epoch that is still kept.
//
// # What is checked
//
// Package audit gets all that publishers are told and readers are shown. Five times a virtual second
// each node's status is checked for blame, for a change without approvals, and for pruning of what
// a newcomer copies. After each power cut, the home is examined before the node can mend it
// (watch.go). No step may take more than a few virtual minutes.
//
// At the end the faults stop, although liars lie on. All correct members must then come level, take
// one more message each, and prune (heal.go). Once they are closed, no goroutine, socket or open
// file may be left (run.go).
//
// # Limits
//
// A seed fixes the plan and the first keys, but not the order in which goroutines run, nor the
// jitter that nodes draw. So a failure may need several runs of its seed: -seeds 7,7,7,7.
//
// Virtual time stops while a goroutine waits for a sync.Mutex. A seed that times out in real time
// prints all stacks; look for those in the bubble that are not marked "durable".
//
// Computing and syncing take no virtual time. A frozen node's timers run on. The liars are those
// of package adversary, which lie about messages. They are silent in the closing, the ceremony
// and the copying, so every change removes them. There are no relays, NATs or mDNS.
package nodesim
