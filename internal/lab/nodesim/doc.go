// Package nodesim runs whole nodes in virtual time. Each node is opened with node.Open, and has its real
// libp2p host, cryptography and store. Only three things are simulated: the sockets (package simnet), the
// disk's syncs (package storetest) and the clock (testing/synctest).
//
//	go test ./internal/lab/nodesim -run TestSeeds -v -timeout 0 -seeds 1-2000
//	go test ./internal/lab/nodesim -run TestSeeds -v -seed 7
//
// The first command prints how many seeds reached each kind of event. The second prints one seed's plan and
// trace. The flag -transport forces tcp or quic. With -order causal no epoch is ordered, and with -order total
// the first one is.
//
// # What a seed draws
//
// A seed fixes a plan (plan.go). The plan has the group and how it gets its first key, the links, each
// member's host and settings, the load, the liars, and a few rounds. A liar is a member that runs package
// adversary in place of a node. A round has a change of members, some faults (faults.go), or both at once.
// Temporary faults, such as a power cut, may hit any number of members. The members that lie, die or lose
// their data are at most f in every epoch that is still kept.
//
// About two seeds in three also draw a total order (order.go). The first epoch may be ordered, a change may switch
// the order either way, and a proposal may get a rival. In an ordered epoch, the liars also lie in the agreement on
// blocks.
//
// # What is checked
//
// Package audit gets all that publishers are told and readers are given. Five times in each virtual second,
// every node's status is checked for three things: blame on a correct member, a change without enough
// approvals, and pruning of history that a newcomer is still copying. After each power cut, the home is
// examined before the node can repair it (watch.go). No step may take more than a few virtual minutes.
//
// In an ordered epoch, the auditor requires one index for each message, at members, newcomers and all readers. The
// liars check that the order is blind: no correct member's log may have a share before it has settled the block.
//
// About half of the seeds have outsiders, who trust only the first epoch (verify.go): a verifying reader that also
// asks for proofs, and sometimes a replica. They use an honest source and a lying one (sources.go). All that they
// accept goes to the auditor, and they must accept all that an honest source gives.
//
// At the end the faults stop, although the liars keep lying. All correct members must then catch up with each
// other, deliver one more message each, prove it to the outsiders, and prune (heal.go). Once they are closed,
// no goroutine, socket or open file may be left (run.go).
//
// # Limits
//
// A seed fixes the plan and the first keys, but not the order in which goroutines run, nor the jitter that
// nodes draw. So it may take several runs of a seed to repeat a failure: -seeds 7,7,7,7.
//
// Virtual time stops while a goroutine waits for a sync.Mutex. A seed that times out in real time prints all
// stacks. Look for the goroutines in the synctest bubble that are not marked "durable".
//
// Computing and syncing take no virtual time. The timers of a frozen node keep running. The liars lie only
// about messages, blocks and signatures. They are silent in the closing of a causal epoch, the key ceremony and the
// copying of history, so every change of members removes them. The replica is restarted, but never loses power.
// There are no relays, NATs or mDNS.
package nodesim
