package node

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// knownEpochs is what a replica knows of its group's epochs. It is immutable, and its JSON is the stored form.
type knownEpochs struct {
	// Chain is checked throughout. It also has the epochs before the trusted one, for readers who trust those.
	Chain proof.Chain `json:"chain"`
	// Trusted is the number of the latest epoch that has vouched for a stored page, or that the operator has named.
	Trusted uint64 `json:"trusted"`

	over chan struct{} // closed when this value is replaced
}

func (k *knownEpochs) latest() proof.Epoch { return k.Chain[len(k.Chain)-1] }

// epoch returns the epoch with the given number, if the chain has it.
func (k *knownEpochs) epoch(number uint64) (proof.Epoch, bool) {
	if i := number - k.Chain[0].Number(); i < uint64(len(k.Chain)) {
		return k.Chain[i], true
	}
	return proof.Epoch{}, false
}

// find returns the number of the epoch that t names, if it is known.
func (k *knownEpochs) find(t proof.Trust) (number uint64, found bool) {
	for _, e := range k.Chain {
		if t.Matches(e.ID()) {
			return e.Number(), true
		}
	}
	return 0, t.Matches(k.latest().FirstID())
}

// trust returns the epoch with the given number, which must be in the chain, or the trusted one if that is later.
func (k *knownEpochs) trust(number uint64) proof.Trust {
	e, _ := k.epoch(max(number, k.Trusted))
	return proof.TrustID(e.ID())
}

// later returns the given epoch or the trusted one, whichever is later. An unknown epoch counts as later: the
// operator may have named it for the very reason that the keys of all known epochs are no longer safe.
func (k *knownEpochs) later(given proof.Trust) proof.Trust {
	if number, found := k.find(given); found || given == (proof.Trust{}) {
		return k.trust(number)
	}
	return given
}

// verifier returns a verifier that knows the stored successions, so that an epoch which has ended cannot vouch
// for later messages.
func (k *knownEpochs) verifier(trust proof.Trust, after Cursor, topics []string) (*proof.Verifier, error) {
	v, err := proof.NewVerifier(trust, proof.Query{After: after, Group: k.latest().FirstID().String(), Topics: topics})
	if _, found := k.find(trust); err == nil && found {
		_, err = v.Verify(proof.Page{Chain: k.Chain})
	}
	return v, err
}

// checkReach checks that a source's chain links the known epochs to a trusted one that is not known yet. A verifier
// does not look at the epochs before the one that it trusts, so it would let a source leave those out.
func (k *knownEpochs) checkReach(trust proof.Trust, c proof.Chain) error {
	if _, found := k.find(trust); found {
		return nil
	}
	i := slices.IndexFunc(c, func(e proof.Epoch) bool { return trust.Matches(e.ID()) })
	if i < 0 || c[0].Number() > k.latest().Number() || c[:i+1].CheckLinks() != nil {
		return fmt.Errorf("%w: its chain does not link %s to the stored epoch %d", proof.ErrUntrusted, trust, k.latest().Number())
	}
	return nil
}

// with returns what is known after a verifier has accepted more epochs, and has come to trust the given one.
// If that is no news, it returns k.
func (k *knownEpochs) with(more proof.Chain, trust proof.Trust) (*knownEpochs, error) {
	chain, err := k.join(more)
	if err != nil {
		return nil, fmt.Errorf("the epochs that follow from the trusted one do not join those that this replica has stored (%w); "+
			"if other sources say the same, the stored copy cannot be trusted, so start in a new home", err)
	}
	next := &knownEpochs{Chain: chain, over: make(chan struct{})}
	number, _ := next.find(trust)
	if next.Trusted = max(k.Trusted, number); next.Trusted == k.Trusted && len(chain) == len(k.Chain) {
		return k, nil
	}
	return next, nil
}

// join returns the chain with the epochs of another checked chain added at either end.
func (k *knownEpochs) join(more proof.Chain) (proof.Chain, error) {
	if len(k.Chain) == 0 {
		return more, nil
	}
	chain := slices.Clip(k.Chain)
	for i, e := range more {
		switch own, found := k.epoch(e.Number()); {
		case found && own.ID() != e.ID():
			return nil, fmt.Errorf("epoch %d is %s here, and %s there", e.Number(), own.ID().Fingerprint(), e.ID().Fingerprint())
		case e.Number() == k.Chain[0].Number() && i > 0:
			chain = slices.Concat(more[:i+1], chain[1:])
		case e.Number() > k.latest().Number():
			return append(chain, more[i:]...), proof.Chain{k.latest(), e}.CheckLinks()
		}
	}
	return chain, nil
}

func (k *knownEpochs) encode() []byte {
	data, _ := json.Marshal(k) // strings and integers cannot fail
	return data
}

func decodeKnownEpochs(data []byte) (*knownEpochs, error) {
	k := &knownEpochs{over: make(chan struct{})}
	if json.Unmarshal(data, k) == nil && len(k.Chain) > 0 && k.Chain.CheckLinks() == nil {
		if _, found := k.epoch(k.Trusted); found {
			return k, nil
		}
	}
	return nil, fmt.Errorf("%w: its chain of epochs is malformed", store.ErrDamaged)
}

func (r *Replica) loadEpochs() error {
	data, err := r.store.Trust()
	if err != nil {
		return err
	}
	known, err := decodeKnownEpochs(data)
	r.epochs.Store(known)
	return err
}

// Epochs is like [Node.Epochs], for the epochs in the replica's chain. If the group has changed its members under
// a release without proofs, the chain begins after epoch 0, and the FirstIndex of its first epoch is 0 for unknown.
func (r *Replica) Epochs() []Epoch {
	var epochs []Epoch
	for _, e := range r.epochs.Load().Chain {
		epoch := Epoch{Number: e.Number(), GroupID: e.ID().String(), Fingerprint: e.ID().Fingerprint(), Order: keys.OrderOf(e.Protocol())}
		if ended, err := signed.ParseSuccession(signed.TextOf(e.Succession)); err == nil || e.Number() == 0 {
			epoch.FirstIndex = follow.Skipped(ended.Last) + 1
		}
		for _, m := range e.Members() {
			epoch.Members = append(epoch.Members, EpochMember{m.Name, m.ID})
		}
		epochs = append(epochs, epoch)
	}
	return epochs
}
