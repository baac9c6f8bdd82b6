package adversary

import (
	"encoding/binary"
	"encoding/json"
	"io"
	"math"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/signing"
	"github.com/bcrb-net/bcrb/proof"
)

// A FalseSigner answers every request on a signing stream with one kind of lie. [Score.Tried] counts the requests.
type FalseSigner string

// The lies of a signer.
const (
	// SilentSigner takes each request, and never answers.
	SilentSigner FalseSigner = "silent"
	// RefusingSigner says that it has pruned everything.
	RefusingSigner FalseSigner = "refusing"
	// WrongSigner sends bytes that are no signature. In a link of the chain, it gives them for every member.
	WrongSigner FalseSigner = "wrong"
	// RivalSigner really signs, but for a message that was never sent, and for a successor that does not exist. All
	// rival signers make up the same message and the same successor.
	RivalSigner FalseSigner = "rival"
)

// These are the kinds of request and the refusal in docs/formats.md.
const (
	askMessage, askChain = 3, 4
	refusedAsPruned      = 5
)

func (lie FalseSigner) install(m *Member) {
	m.hooks.sign = func(s *stream) error {
		var size [4]byte
		if _, err := io.ReadFull(s.reader, size[:]); err != nil {
			return err
		}
		request := make([]byte, binary.BigEndian.Uint32(size[:]))
		if _, err := io.ReadFull(s.reader, request); err != nil {
			return err
		}
		m.tried.Add(1)
		if answer := lie.answer(m, codec.NewReader(request)); answer != nil {
			if err := s.send(append(binary.BigEndian.AppendUint32(nil, uint32(len(answer))), answer...)); err != nil {
				return err
			}
		}
		_, err := io.Copy(io.Discard, s.reader)
		return err
	}
}

func (lie FalseSigner) answer(m *Member, request *codec.Reader) []byte {
	kind, epoch := request.Byte(), request.Uvarint()
	switch {
	case lie == SilentSigner:
		return nil
	case lie == RefusingSigner:
		return []byte{refusedAsPruned}
	case kind == askChain:
		link := lie.link(m)
		return append(binary.AppendUvarint(binary.AppendUvarint([]byte{0}, math.MaxUint64), uint64(len(link))), link...)
	}
	const forged = "forged"
	statement := signed.Messages{First: m.group.FirstID(), Signers: epoch}
	request.Fill(statement.SignersID[:])
	if kind != askMessage {
		return append([]byte{0}, lie.sign(m, statement)...)
	}
	// An author's number is its member number in the first epoch. In later ones, this is a guess.
	sender := m.group.Member(int(request.Uvarint()) % m.group.Size())
	line := signed.Line{Sender: sender.ID, Name: sender.Name, After: request.Uvarint(), Last: request.Uvarint()}
	var h signed.Hasher
	h.Add(line.Last, time.Time{}, 0, "", []byte(forged))
	line.Hash = h.Sum()
	statement.Lines = []signed.Line{line}
	return append(append([]byte{0}, lie.sign(m, statement)...), "\x00\x00"+forged...) // with no time and no topic
}

func (lie FalseSigner) link(m *Member) []byte {
	signatures := map[string][]byte{}
	for i, member := range m.group.Members() {
		if i == m.self || lie == WrongSigner {
			signatures[member.Name] = lie.sign(m, signed.Succession{From: m.group.ID(), To: m.group.FirstID()})
		}
	}
	link, _ := json.Marshal(struct { // these types always encode
		Version    int               `json:"version"`
		Epoch      proof.Epoch       `json:"epoch"`
		Signatures map[string][]byte `json:"signatures"`
	}{1, proof.NewEpoch(m.group, ""), signatures})
	return link
}

func (lie FalseSigner) sign(m *Member, statement signed.Statement) []byte {
	signature := signed.Sign(m.ring.Identity(), statement)
	if lie == WrongSigner {
		signature[40]++
	}
	return signature[:]
}

// serveSigning announces the signing protocol. Without it, the member looks like a release that cannot sign.
func (m *Member) serveSigning() {
	m.host.SetStreamHandler(signing.ProtocolID(m.group.FirstID()), func(raw network.Stream) {
		m.tasks.Do(func() {
			s := m.attach(raw, 0)
			defer s.close()
			_ = m.hooks.sign(s) // the asker tries again if it wants more
		})
		_ = raw.Reset()
	})
}
