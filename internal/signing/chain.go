package signing

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

const linkVersion = 1

var errBadLink = errors.New("it is damaged, or not of this group")

// A link is an ended epoch with the good signatures of its succession that we have so far. It is whole once it
// has f+1. A link is never changed, only replaced.
type link struct {
	epoch      proof.Epoch
	signatures map[peer.ID]signed.Signature
	note       string // the signed succession; empty until the link is whole
	file       []byte
}

// linkFile is a link as it is stored and sent. It leaves out the succession's text, which every member works out
// from its own membership history.
type linkFile struct {
	Version    int               `json:"version"`
	Epoch      proof.Epoch       `json:"epoch"`
	Signatures map[string][]byte `json:"signatures"` // by the signer's name
}

// A chain holds the links of a home, each in a file of its own.
type chain struct {
	dir      string
	identity *keys.Identity
	store    *store.Store

	writing sync.Mutex // held from reading a link until it has been replaced

	mu    sync.Mutex
	links map[uint64]*link // by epoch; only what is on disk
}

// openChain reads the links of the store's ended epochs. It passes over a file that is damaged or cannot be read,
// since the other members can replace it.
func openChain(dir string, id *keys.Identity, st *store.Store) (*chain, error) {
	ch, c := &chain{dir: dir, identity: id, store: st, links: map[uint64]*link{}}, st.Membership()
	for number, e := range c.Epochs[:c.Latest()] {
		path := home.ChainFile(dir, uint64(number), e.ID)
		file, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if osfile.IsTransient(err) {
			return nil, osfile.Explain(err)
		}
		var l *link
		if err == nil {
			l, err = decodeLink(c, file)
		}
		if err == nil {
			l, err = ch.merge(c, l)
		}
		if err != nil {
			log.Errorw("a file of the chain of epochs is passed over, and will be copied from the other members", "file", path, "err", err)
			continue
		}
		ch.links[l.epoch.Number()] = l
	}
	return ch, nil
}

// decodeLink checks that a file is of one of c's ended epochs. It does not check the signatures.
func decodeLink(c *membership.History, file []byte) (*link, error) {
	var f linkFile
	if json.Unmarshal(file, &f) != nil || f.Version != linkVersion || f.Epoch.Number() >= c.Latest() || c.Epochs[f.Epoch.Number()].ID != f.Epoch.ID() {
		return nil, errBadLink
	}
	l := &link{epoch: f.Epoch, signatures: map[peer.ID]signed.Signature{}}
	l.epoch.Succession = ""
	for _, m := range l.epoch.Members() {
		if signature := f.Signatures[m.Name]; len(signature) == len(signed.Signature{}) {
			l.signatures[m.ID] = signed.Signature(signature)
		}
	}
	return l, nil
}

// merge returns our link with the offered signatures added, which it checks. It adds our own signature too, if
// this home ran the epoch. If there is nothing to add, it returns the link that we have.
func (ch *chain) merge(c *membership.History, offered *link) (*link, error) {
	number, self := offered.epoch.Number(), ch.identity.ID()
	old := ch.link(number)
	if old.isWhole() {
		return old, nil
	}
	succession := signed.Succession{From: c.Epochs[number].ID, To: c.Epochs[number+1].ID, Last: seqsAtStart(c, number+1)}
	text, members := succession.Text(), offered.epoch.Members()
	l := &link{epoch: offered.epoch, signatures: map[peer.ID]signed.Signature{}}
	if old != nil {
		maps.Copy(l.signatures, old.signatures)
	}
	for signer, signature := range offered.signatures {
		if _, known := l.signatures[signer]; !known && !signed.Verify(signer, text, signature) {
			return nil, errBadLink
		} else if !known {
			l.signatures[signer] = signature
		}
	}
	// A home that joined later knows the outcome only by the word of others, and so must not vouch for it.
	if ran := number >= ch.store.Summary().Since && c.Lists(number, self); ran {
		l.signatures[self] = signed.Sign(ch.identity, succession)
	}
	if old != nil && len(l.signatures) == len(old.signatures) {
		return old, nil
	}
	if len(l.signatures) > l.epoch.Faults() {
		l.note = signed.Join(text, members, l.signatures)
	}
	f := linkFile{Version: linkVersion, Epoch: l.epoch, Signatures: map[string][]byte{}}
	for _, m := range members {
		if signature, signs := l.signatures[m.ID]; signs {
			f.Signatures[m.Name] = signature[:]
		}
	}
	file, err := json.Marshal(f)
	l.file = append(file, '\n')
	return l, err
}

// add merges a link into ours, and stores the result before anyone can see it.
func (ch *chain) add(offered *link) error {
	ch.writing.Lock()
	defer ch.writing.Unlock()
	number := offered.epoch.Number()
	l, err := ch.merge(ch.store.Membership(), offered)
	if err != nil || l == ch.link(number) {
		return err
	}
	if err := home.WriteChainFile(ch.dir, number, l.epoch.ID(), l.file); err != nil {
		return fmt.Errorf("storing the succession of epoch %d: %w", number, err)
	}
	ch.mu.Lock()
	defer ch.mu.Unlock()
	ch.links[number] = l
	return nil
}

// Record stores the group file of an epoch that has ended. If this home ran the epoch, it signs the succession.
func (s *Service) Record(ended *keys.Group) error {
	return s.chain.add(&link{epoch: proof.NewEpoch(ended, "")})
}

func (ch *chain) link(epoch uint64) *link {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	return ch.links[epoch]
}

func (l *link) isWhole() bool { return l != nil && l.note != "" }

// start returns the oldest epoch from which whole links lead to the given one.
func (ch *chain) start(epoch uint64) uint64 {
	for epoch > 0 && ch.link(epoch-1).isWhole() {
		epoch--
	}
	return epoch
}

// upTo returns the chain that ends with g, without the epochs before from.
func (ch *chain) upTo(g *keys.Group, from uint64) (c proof.Chain) {
	for number := g.Epoch(); number >= from; number-- {
		var e proof.Epoch
		if number == g.Epoch() {
			e = proof.NewEpoch(g, "")
		} else {
			e = ch.link(number).epoch
		}
		if number > 0 && ch.link(number-1).isWhole() {
			e.Succession = ch.link(number - 1).note
		}
		if c = append(c, e); e.Succession == "" {
			break
		}
	}
	slices.Reverse(c)
	return c
}

// encoded returns the files of the links that we have, for the epochs from first up to but not including end.
func (ch *chain) encoded(first, end uint64) (files [][]byte) {
	for number := first; number < end; number++ {
		if l := ch.link(number); l != nil {
			files = append(files, l.file)
		}
	}
	return files
}
