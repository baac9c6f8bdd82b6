package core

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	now = time.Unix(1e9, 0)

	ann, bob, cat = member("ann"), member("bob"), member("cat")

	first   = must(keys.NewGroup("test", []keys.Member{ann, bob}))
	withCat = must(first.Successor([]keys.Member{ann, bob, cat}))
	onlyBob = must(first.Successor([]keys.Member{bob}))

	errDamaged = errors.New("damaged")
)

func member(name string) keys.Member {
	return keys.Member{Name: name, ID: must(keys.NewIdentity(name)).ID()}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func outcome(successor *keys.Group) *membership.History {
	return membership.New(first).Next([]uint64{1, 1}, successor)
}

type groupKeys struct{ group *keys.Group }

func (k groupKeys) Group() *keys.Group { return k.group }

// A disk is a fake home and store. Its engine finishes the epoch as soon as it is given an approval
// certificate.
type disk struct {
	self     keys.Member
	group    *keys.Group // of the home's key files
	keysErr  error       // the error from reading those files
	keptKeys bool        // KeepKeys has saved the first epoch's keys
	noShare  bool        // SuccessorKeys fails for every successor
	saved    *change.SavedState
	stored   Stored
	finished *agreement.Outcome // of the first epoch
}

func (d *disk) Stored() Stored             { return d.stored }
func (d *disk) CheckKeyFiles() error       { return nil }
func (d *disk) PresentKeys() (Keys, error) { return groupKeys{d.group}, d.keysErr }

func (d *disk) Engine(epoch uint64) EngineState {
	if epoch > 0 {
		return EngineState{Current: true}
	}
	return EngineState{Current: true, Outcome: d.finished}
}

func (d *disk) EndedKeys(uint64) (Keys, error) {
	if !d.keptKeys {
		return nil, ErrNoKeys
	}
	return groupKeys{first}, nil
}

func (d *disk) SuccessorKeys(p change.Proof, _ *keys.Group) (Keys, error) {
	if d.noShare {
		return nil, errDamaged
	}
	return groupKeys{p.Group}, nil
}

func (d *disk) apply(effect Effect) {
	switch e := effect.(type) {
	case SaveState:
		d.saved = e.SavedState
	case HoldApprovalCert:
		d.finished = &agreement.Outcome{Successor: e.Successor}
	case KeepKeys:
		d.keptKeys = true
	case AdvanceStore:
		d.stored = Stored{Membership: outcome(e.Successor), Kept: []uint64{0}}
	case SwitchKeys:
		d.group, d.keysErr = e.Keys.Group(), nil
	}
}

// run starts a core, and takes a step after each event. It returns the effects' names, without
// those about networks, notices and the chain.
func (d *disk) run(events ...Event) (trace string, err error) {
	c := New(Config{Config: change.Config{Self: d.self.ID}, Group: d.group, SavedState: d.saved}, d)
	for _, event := range slices.Concat([]Event{nil}, events) {
		if event != nil {
			err = c.Handle(now, event)
		}
		for effect := c.Next(now); effect != nil && err == nil; effect = c.Next(now) {
			switch e := effect.(type) {
			case Fail:
				return trace, e.Err
			case CloseNetworks, PostNotices, RecordEpoch:
				continue
			}
			d.apply(effect)
			trace = strings.TrimSpace(trace + " " + strings.TrimPrefix(fmt.Sprintf("%T", effect), "core."))
		}
	}
	return trace, err
}

// bobHasStarted returns the events in which Bob sends a successor's approval certificate, and says that he
// has started that successor.
func bobHasStarted(successor *keys.Group) []Event {
	approvalCert := change.Proof{Group: successor, Certificate: new(keys.Certificate), Confirmations: map[int]change.Signature{}}
	end := &change.End{Of: first.ID(), Successor: successor.ID(), Outcome: outcome(successor)}
	return []Event{Heard{bob.ID, change.Notice{Epoch: 1, ID: successor.ID(), Proofs: []change.Proof{approvalCert}, End: end}}, Wake{}}
}

func founder() disk {
	return disk{self: ann, group: first, stored: Stored{Membership: membership.New(first)}}
}

func TestResumingFromAHomeThatWasTamperedWith(t *testing.T) {
	for name, c := range map[string]struct {
		tamper func(*disk)
		want   string
		err    error
	}{
		"not at all":                 {func(*disk) {}, "RemoveRejoinMarker StartEngine StartEngine ServeHistory Tidy", nil},
		"the old keys are gone":      {func(d *disk) { d.keptKeys = false }, "RemoveRejoinMarker StartEngine ReportLostKeys ServeHistory Tidy", nil},
		"old keys, with a share":     {func(d *disk) { d.group = first }, "SwitchKeys RemoveRejoinMarker StartEngine StartEngine ServeHistory Tidy", nil},
		"old keys, without a share":  {func(d *disk) { d.group, d.noShare = first, true }, "", ErrWrongKeys},
		"old keys, without a ledger": {func(d *disk) { d.group, d.saved = first, nil }, "", ErrWrongKeys},
		"no keys":                    {func(d *disk) { d.keysErr, d.noShare = ErrNoKeys, true }, "", ErrNoKeys},
		"an old store":               {func(d *disk) { d.stored = founder().stored }, "", ErrBehind},
		"a leaver with other keys":   {func(d *disk) { d.stored.Membership = outcome(onlyBob) }, "", ErrWrongKeys},
	} {
		d := founder()
		must(d.run(bobHasStarted(withCat)...))
		c.tamper(&d)
		if got, err := d.run(); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q and %v, want %q and %v", name, got, err, c.want, c.err)
		}
	}
}

func TestCeremonies(t *testing.T) {
	approve, failed := Approve{withCat}, CeremonyFailed{withCat.ID(), errDamaged}
	bobBacks := Heard{bob.ID, change.Notice{ID: first.ID(), Backs: withCat}}
	for name, c := range map[string]struct {
		disk
		events []Event
		want   string
		err    error
	}{
		"too few back it":   {founder(), []Event{approve}, "", nil},
		"it is begun once":  {founder(), []Event{approve, bobBacks, Wake{}}, "Start", nil},
		"backing is undone": {founder(), []Event{approve, bobBacks, Withdraw{}, approve}, "Start Stop Start", nil},
		"it has failed":     {founder(), []Event{approve, bobBacks, failed, Withdraw{}, approve}, "Start Stop", nil},
		"a newcomer's own":  {disk{self: cat, group: withCat}, []Event{failed}, "Start", errDamaged},
	} {
		trace, err := c.run(c.events...)
		var got []string
		for name := range strings.FieldsSeq(trace) {
			if verb, found := strings.CutSuffix(name, "Ceremony"); found {
				got = append(got, verb)
			}
		}
		if strings.Join(got, " ") != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: got %v and %v, want %q and %v", name, got, err, c.want, c.err)
		}
	}
}
