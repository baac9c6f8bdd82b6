package sim

import (
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
)

// This file models the key ceremony. Each member deals, and signs once it has all dealings. It has the
// certificate once it has all signatures of those same dealings. Two members exchange dealings and signatures
// only while both are running the ceremony.

// A dealings value stands for a group key. A person that loses its disk deals a different secret afterwards,
// which gives a different key. So the value holds, for each person, its diskGeneration when it dealt.
type dealings [check.People]uint8

// A part is what a node stores of one ceremony.
type part struct {
	dealings dealings
	dealers  set
	signers  set
}

func (n *node) sharesIn(e *epoch) bool {
	p := n.parts[e]
	return p != nil && e.certified && p.signers.Has(n.id) && p.dealings == e.key
}

// partIn returns the node's part in e's ceremony, or nil if the node is not running that ceremony now.
func (n *node) partIn(e *epoch) *part {
	if n == nil || n.ceremony != e {
		return nil
	}
	return n.parts[e]
}

// stepCeremony takes the node's ceremony one step further.
func (n *node) stepCeremony() {
	w, e := n.w, n.ceremony
	if e == nil || !w.chance(w.faults.speed) {
		return
	}
	if n.parts[e] == nil {
		if n.parts == nil {
			n.parts = map[*epoch]*part{}
		}
		n.parts[e] = &part{dealers: only(n.id)}
		n.parts[e].dealings[n.id] = n.diskGeneration
		e.dealers |= only(n.id)
		w.activity++
		return
	}
	p, before := n.parts[e], *n.parts[e]
	for person := range (e.Members &^ only(n.id)).All {
		n.exchange(e, p, person)
	}
	if p.dealers == e.Members && !p.signers.Has(n.id) {
		p.signers |= only(n.id)
		w.signed(n, e, p.dealings)
	}
	if *p != before {
		w.activity++
	}
	if p.signers == e.Members {
		n.notify(manager.CeremonyDone{Successor: e.group.ID(), Certificate: w.certificate(e)})
	}
}

func (n *node) exchange(e *epoch, p *part, person int) {
	w := n.w
	if w.faulty.Has(person) {
		if w.coalition.deals {
			p.dealers |= only(person)
		}
		if w.coalition.deals && w.coalition.signs && p.signers.Has(n.id) {
			p.signers |= only(person)
		}
		return
	}
	other := w.nodes[person]
	theirs := other.partIn(e)
	if theirs == nil || w.faults.stalls(n.id, person, notices) {
		return
	}
	if !p.dealers.Has(person) {
		p.dealers, p.dealings[person] = p.dealers|only(person), other.diskGeneration
	}
	if theirs.signers.Has(person) && p.signers.Has(n.id) && theirs.dealings == p.dealings {
		p.signers |= only(person)
	}
}

// signed records a correct member's signature. Once all correct members have signed, the coalition has the
// certificate.
func (w *world) signed(n *node, e *epoch, key dealings) {
	w.note("%d signs the key of %v", n.id, e)
	if e.signers == nil {
		e.signers = map[dealings]set{}
	}
	e.signers[key] |= only(n.id) // a member that has lost its disk may sign a second key
	if e.signers[key] == e.Members&^w.faulty && !e.certified {
		e.key, e.certified = key, true
		w.maybeStartLag(e)
		w.checker.Certified(e.Epoch)
	}
}

// blankCertificate stands for every certificate in the runs without real cryptography. It can be empty because
// the simulated cores never look inside a certificate or a signature. Only the code that encodes and decodes
// them does.
var blankCertificate = new(keys.Certificate)

func (w *world) certificate(e *epoch) *keys.Certificate {
	if !w.real {
		return blankCertificate
	}
	return e.dealt().certificate
}

func (w *world) confirmation(person int, e *epoch) change.Confirmation {
	if !w.real {
		return change.Confirmation{Successor: e.group.ID()}
	}
	return change.Confirm(everyone().identities[person], e.group.ID())
}
