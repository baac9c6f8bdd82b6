// Package explore is a model checker for the real [protocol.Machine]. It takes a group of four,
// in which member 3 lies, through every schedule and every lie within some [Bounds].
//
// # The model
//
// In one step, a correct member takes one input, settles and writes. Any member may take the
// next step, with any of these inputs:
//
//   - The next frame of a correct peer's log.
//   - A correct peer's answer to what the machine wants repaired: a READY that is in the peer's
//     log, or a ciphertext that a correct member has echoed.
//   - The result of an opening that the machine has handed out.
//   - Its own batch, if the slot's cause can be read. A batch can be read once the correct logs
//     have so many ACKs for it that the liar's share makes up the threshold.
//   - A lie: an ECHO, READY, ACK or repaired READY for any slot, at any time and any number of
//     times; and, once the slot's cause can be read, a repaired ciphertext or, in the liar's own
//     slot, an INIT. Each member may be told different lies. Only [Bounds.SilentLies] limits them.
//
// # What must hold
//
//   - Agreement: correct members commit the same batch in a slot.
//   - Integrity: a sender's slots are delivered once each and in order, and a correct
//     sender's with the batch that it sealed.
//   - Order: a slot is delivered after its cause.
//   - Memory: no INIT or ECHO is sent more than a window past delivery.
//   - Blame: no correct member is reported as faulty.
//   - Restart: after each step, a machine restored from the records has the same Stats as the
//     one that took the step, and has nothing more to say.
//   - Progress: whenever no input but a lie or a new batch would change anything, each correct
//     member has delivered all that any of them proposed or committed. Such a state always
//     comes if the liar falls silent, which it may do at any point.
//
// An error or a panic of the machine ends the search with a panic.
//
// # Why the search is small, and still complete
//
// A member's step depends only on its own state and on its input. So the machine is run once for
// each such pair, from its real records, and the result is remembered (member.go). The liar has
// no state, since it may say anything next. Its frames are made up as a member reads them.
//
// Members affect each other only through their logs. So the search goes through the contents of
// the three correct logs, and keeps with each a view for each member: the set of states that
// the member may be in (explore.go). Every combination of one state from each view is taken to be
// possible, and the orders of steps that lead there are never listed. By induction on the
// steps of a run, each state of the run is such a combination: a step that sends nothing stays
// within a view, and one that sends leads to longer logs, whose views start from the states
// that it leaves. Some combinations may occur in no run. They could cause a false alarm, but
// cannot hide a fault.
//
// Two states of a member count as one if they have the same canonical form (state.go). This is
// the only reduction that relies on how the rules are written, and it relies on three facts:
//
//   - The rules use the position of a vote or an ACK only to tell which of that voter's ACKs for
//     uncommitted slots lie before it. Later frames lie after all of these, whatever the numbers.
//   - The order in which a slot's ACKs were read only orders the shares of an opening.
//   - The counts of what the liar has said decide only whether the liar is blamed.
//
// States are compared in full, so no hash collision can lose one. No symmetry is used.
//
// # What is left out
//
//   - Other sizes of group, other numbers for the liar, and slots beyond the bounds.
//   - Reading several frames before Settle, and writes that take time. Answers to repair come
//     only while they are wanted, and are taken from the logs, not from Readied.
//   - Crashes that lose a write. The machine is instead restored from its records before every
//     step. A fault in what it keeps only in memory is seen only if it breaks Restart.
//   - Cryptography: a batch is a digest, a share is good or bad, and no batch is garbage.
//   - Malformed frames, limits on ECHOs, a queue longer than the cache, and the end of an epoch
//     with its BLANK and SHARE frames.
//
// The simulators and the tests of package keys sample these.
package explore
