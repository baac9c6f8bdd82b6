package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The spooler puts what the sieve picks on disk before the machine hears of them, so that no
// vote waits for their sync but those behind them in their own log.
type spooler struct {
	store *store.Epoch
	mail  mailbox
	queue <-chan spooling // has room for one from each member
}

type spooling struct {
	ciphertext *store.Spooled
	then       event
}

func (s *spooler) run(ctx context.Context) error {
	for {
		select {
		case first := <-s.queue:
			jobs := []spooling{first}
			for len(s.queue) > 0 {
				jobs = append(jobs, <-s.queue)
			}
			if err := s.spool(ctx, jobs); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *spooler) spool(ctx context.Context, jobs []spooling) error {
	spooled := make([]*store.Spooled, len(jobs))
	for i, job := range jobs {
		spooled[i] = job.ciphertext
	}
	if err := s.store.Spool(spooled); err != nil {
		return err
	}
	for _, job := range jobs {
		err := s.mail.inputs.post(ctx, func(l *loop) error {
			l.next.Spooled = append(l.next.Spooled, job.ciphertext)
			return job.then(l)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitsSpool reports whether a log must wait at this frame for the spooler. A slot gets
// that once, and only if the machine is sure to want it, or a peer could fill the disk.
func (l *loop) awaitsSpool(member int, frame *streams.Incoming) (bool, error) {
	in := &l.intakes[member]
	if in.spooling != nil {
		return true, nil
	}
	if frame.Ciphertext == nil || !l.sieve.picks(*frame.Ciphertext) || l.machine.Stopped() {
		return false, nil
	}
	number, sender := frame.Slot.Number, l.machine.Progress(member)
	if number != sender.Proposed+1 || number <= max(sender.Committed, in.lastSpooled) || number > sender.Committed+protocol.Window {
		return false, nil
	}
	if size, err := l.store.Size(frame.Slot); size > 0 || err != nil { // repair was quicker
		return false, err
	}
	c := &store.Spooled{Slot: frame.Slot, Ciphertext: *frame.Ciphertext}
	in.spooling, in.lastSpooled = c, number
	l.spools <- spooling{c, func(l *loop) error {
		in.spooling, in.spooled = nil, c
		_, err := l.read(member)
		return err
	}}
	return true, nil
}

// takeSpooled returns this INIT's ciphertext, if it was spooled and is wanted. That may have
// been on a stream that has since broken. One that is not returned still counts against its
// sender, for it is on disk.
func (l *loop) takeSpooled(member int, init protocol.Frame, wanted bool) *store.Spooled {
	c := l.intakes[member].spooled
	if c == nil || init.Kind != protocol.Init {
		return nil
	}
	l.intakes[member].spooled = nil
	if c.Slot != init.Slot || c.Digest != init.Digest {
		l.blame(member, protocol.Equivocation) // a correct log never changes
	} else if wanted {
		return c
	}
	l.shares.Took(time.Now(), c.Slot, len(c.Data))
	return nil
}
