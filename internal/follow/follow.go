// Package follow reads verified pages from several untrusted sources. It reads from one source at a time, and
// moves on from one that lies, lags or fails. The verifying reader of package client and the replica both use it.
//
// A source that lags cannot be told from a quiet group. So the reader asks the other sources now and then where
// their histories end. If one of them names an end that the reader has not reached one interval later, the reader
// opens a second stream, from that source. The source may have lied about its end, so the reader changes to it
// only once the second stream has moved the cursor.
package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/proof"
)

const (
	// DefaultInterval is how often the other sources are asked where their histories end.
	DefaultInterval = 2 * time.Second

	// A reader that does not follow must end. It gives up on a stream that has not moved the cursor for
	// longStall intervals, or for shortStall once another source has been read to its end.
	longStall, shortStall = 60, 15

	// A source whose second stream has brought nothing new is left alone for restTicks intervals.
	restTicks = 5

	// Before a read that does not follow ends, it waits up to endWait intervals to hear where the history of a
	// failed source ends. The read then tries the sources again, up to maxReviews times.
	endWait, maxReviews = 5, 2

	// maxRepeats is how many pages in a row a source may send that do not move the cursor.
	maxRepeats = 1000
	// maxWaste is how many more bytes of old messages than of new ones a source may put in the pages that a
	// replica stores. Each message counts for messageWeight bytes besides its payload.
	maxWaste, messageWeight = 4 * proof.MaxPageBytes, 64
)

var (
	errStalled = errors.New("it has sent nothing new for too long")
	errRepeats = errors.New("it keeps sending pages that the reader has had")
	errEnded   = errors.New("it ended a stream that was to go on")
	errShorter = errors.New("its history ends before that of another source")
	errWaste   = errors.New("its pages consist mostly of messages that the reader has had")
)

// A Reader holds the settings of one read.
type Reader struct {
	// Verifier checks every page, and must have a cursor. The caller may use it between the steps.
	Verifier *proof.Verifier
	// Sources are tried in this order.
	Sources []Source
	// Follow keeps reading new pages. Without it, the read ends once every source has failed or has been read
	// to its end, since any one of them might stop early. It fails if a failed source says that it has more.
	Follow bool
	// Persist is for a follower that stores its pages. Such a follower keeps retrying every failed source, and moves
	// on from one whose pages repeat too many old messages (see maxWaste). Other followers wait only for a source
	// that has answered before, and whose failure is temporary.
	Persist bool
	// CheckStart is for a read whose first cursor is only the word of the sources. The first page of an ordered epoch
	// shows whether that cursor was a place in the group's order. If it was not, the read ends with [proof.ErrGap].
	CheckStart bool
	// Temporary reports whether a source's error may pass by itself.
	Temporary func(error) bool
	// OnSource, if set, is called with each failure of a source, and with nil when the reader has settled on a
	// source. It runs on the goroutine of the loop.
	OnSource func(source int, err error)
	// Interval replaces DefaultInterval, unless it is zero.
	Interval time.Duration
}

// A Step is a page that the verifier has accepted. There is a step for the first such page, and for each that
// moves the cursor or extends the chain. The steps' pages can be saved and checked again: a new verifier accepts
// them if it gets them in the same order.
type Step struct {
	// Page has the epochs that no earlier step had. Only the first step has a Start. If the page did not move
	// the cursor, its messages and its statement are left out.
	Page proof.Page
	// Messages are those of the page that are new and selected.
	Messages []proof.Message
	// Cursor is the position after the page.
	Cursor Cursor
}

// Steps reads until the end, or until an error. That is the context's error, [proof.ErrRival], [ErrNoSource], or
// the error that CheckStart describes.
func (r Reader) Steps(ctx context.Context) iter.Seq2[Step, error] {
	return func(yield func(Step, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		l := &loop{Reader: r, events: make(chan event), cursor: r.Verifier.Cursor()}
		defer l.requests.Wait()
		defer cancel()
		for i, s := range r.Sources {
			l.sources = append(l.sources, &source{Source: s, number: i})
		}
		if err := l.run(ctx, yield); err != nil {
			yield(Step{}, err)
		}
	}
}

// A loop is the state of one read. Each request has a goroutine, which only sends events to the loop.
type loop struct {
	Reader
	sources  []*source
	events   chan event
	requests sync.WaitGroup

	current   *source // the source being read; nil until the next one is chosen
	announced bool    // OnSource has been told of current
	cursor    Cursor  // the verifier's
	epochs    int     // how many of the verifier's epochs the steps have carried
	reviews   int     // how often review has run
}

func (l *loop) run(ctx context.Context, yield func(Step, error) bool) error {
	l.Interval = cmp.Or(l.Interval, DefaultInterval)
	// Stalls are counted in ticks. A ticker drops those that come while the caller is busy with a step, so a
	// slow caller does not make a source look slow.
	ticker := time.NewTicker(l.Interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		var retry <-chan time.Time
		if l.current == nil {
			switch next := l.choose(); {
			case next == nil && l.anyEnded():
				if again, err := l.review(ctx); !again {
					return err
				}
				continue
			case next == nil:
				return l.explain()
			case time.Until(next.retryAt) > 0:
				retry = time.After(time.Until(next.retryAt))
			default:
				l.current, l.announced = next, false
				l.openStream(ctx, next)
			}
		}
		select {
		case <-ctx.Done():
		case <-retry:
		case <-ticker.C:
			l.tick(ctx)
		case e := <-l.events:
			step, err := l.handle(e)
			if err != nil || step != nil && !yield(*step, nil) {
				return err
			}
		}
	}
	return ctx.Err()
}

// choose returns the source to read next, which may still be in its pause after a failure. It returns nil if the
// read is over.
func (l *loop) choose() *source {
	for _, s := range l.sources {
		if s.err == nil && !s.ended {
			return s
		}
	}
	mayReturn := func(s *source) bool { return l.Persist || s.answered && s.temporary }
	if !l.Follow || !slices.ContainsFunc(l.sources, mayReturn) {
		return nil
	}
	return slices.MinFunc(l.sources, func(a, b *source) int { return a.retryAt.Compare(b.retryAt) })
}

func (l *loop) anyEnded() bool {
	return slices.ContainsFunc(l.sources, func(s *source) bool { return s.ended })
}

// review decides how a read ends once some sources have ended and the others have failed. A source that has ended
// may have lied, so it does not make up for a failed one that says it has more. Either of the two may be the liar,
// and an error is better than a short history that passes for whole.
func (l *loop) review(ctx context.Context) (again bool, _ error) {
	behind := false
	for _, s := range l.sources {
		if s.ended || FailedVerification(s.err) {
			continue
		}
		if s.firstEnd == nil {
			asking, cancel := context.WithTimeout(ctx, endWait*l.Interval)
			if end, err := s.End(asking); err == nil {
				s.firstEnd = end
			}
			cancel()
		}
		behind, again = behind || !covers(l.cursor, s.firstEnd), again || s.temporary
	}
	switch l.reviews++; {
	case l.reviews > maxReviews && behind:
		return false, l.explain()
	case l.reviews > maxReviews, !again && !behind:
		return false, ctx.Err()
	}
	for _, s := range l.sources {
		// The group may just have gone on since the sources ended.
		if s.ended = s.ended && !behind; s.temporary {
			s.err = nil
		}
	}
	return true, nil
}

// FailedVerification reports whether err says that a source's page or proof was refused.
func FailedVerification(err error) bool {
	kinds := []error{proof.ErrForged, proof.ErrGap, proof.ErrTooEarly, proof.ErrUntrusted}
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

func (l *loop) explain() error {
	var causes noSourceError
	for _, s := range l.sources {
		causes = append(causes, fmt.Errorf("%s: %w", s.Name, cmp.Or(s.err, errShorter)))
	}
	return causes
}

// tick gives up on stalled streams, and looks whether another source is ahead.
func (l *loop) tick(ctx context.Context) {
	patience := longStall
	if l.anyEnded() {
		patience = shortStall
	}
	for _, s := range l.sources {
		switch r := s.request; {
		// Close a second stream whose pages bring nothing new. This is done only at a tick. Otherwise a lying source
		// could get an honest stream closed by sending the same few pages just before it. One page with nothing new is
		// allowed, since a stream's first page may bring only the chain.
		case r != nil && s != l.current && r.repeats > 1:
			l.closeRequest(s)
			s.rest = restTicks
		case r != nil:
			if s == l.current && r.verified {
				l.announce()
			}
			if r.idleTicks++; r.idleTicks > patience && (!r.isStream || !l.Follow) {
				l.fail(s, errStalled, l.Follow)
			}
		case s.rest > 0:
			s.rest--
		case s.ended || time.Until(s.retryAt) > 0:
		case s.end != nil && (!l.Follow || !covers(l.cursor, s.end)):
			l.openStream(ctx, s)
		default:
			l.askEnd(ctx, s)
		}
	}
}

// handle acts on an event, and returns the step that it leads to, if any. An error ends the read.
func (l *loop) handle(e event) (*Step, error) {
	s, r := e.source, e.request
	switch {
	case r != s.request: // the request has been given up
	case e.page != nil:
		return l.verify(s, *e.page)
	case e.err != nil:
		temporary := l.Temporary(e.err)
		l.fail(s, e.err, temporary)
		if temporary && r.moved {
			s.err = nil // the stream was cut after some progress, so the next one may well go on
		}
	case !r.isStream:
		l.closeRequest(s)
		if s.end, s.answered = e.end, true; s.firstEnd == nil {
			s.firstEnd = e.end
		}
	case l.Follow:
		l.fail(s, errEnded, true)
	case !r.verified:
		// An honest source always sends the chain. Without it, a wrong fingerprint would pass unnoticed.
		l.fail(s, errors.New("it sent no page"), false)
	default:
		l.closeRequest(s)
		s.ended, s.err = true, nil
	}
	return nil, nil
}

func (l *loop) verify(s *source, page proof.Page) (*Step, error) {
	messages, err := l.Verifier.Verify(page)
	switch {
	case errors.Is(err, proof.ErrRival):
		return nil, fmt.Errorf("%s: %w", s.Name, err)
	case err != nil:
		l.fail(s, err, false)
		return nil, nil
	}
	r, before := s.request, l.cursor
	r.verified, s.answered, l.cursor = true, true, l.Verifier.Cursor()
	step := &Step{Cursor: maps.Clone(l.cursor)}
	if l.epochs == 0 {
		step.Page.Start = before
	}
	step.Page.Chain = l.newEpochs(page.Chain)
	if covers(before, l.cursor) {
		if r.repeats++; r.repeats > maxRepeats {
			l.fail(s, errRepeats, l.Follow)
		}
		if len(step.Page.Chain) == 0 {
			return nil, nil
		}
		return step, nil
	}
	if err := l.checkStart(before, page); err != nil {
		return nil, err
	}
	r.moved, r.idleTicks, r.repeats, s.pause = true, 0, 0, 0
	if s != l.current {
		// The previous source's stream stays open until it proves useless. Otherwise a liar could get that stream
		// closed by sending one true page.
		l.current, l.announced = s, false
	}
	l.announce()
	if l.Persist {
		if s.waste = max(0, s.waste+weigh(page.Messages)-2*weigh(messages)); s.waste > maxWaste {
			l.fail(s, errWaste, true)
		}
	}
	step.Page.Messages, step.Page.Statement, step.Messages = page.Messages, page.Statement, messages
	return step, nil
}

func weigh(messages []proof.Message) (bytes int) {
	for i := range messages {
		bytes += len(messages[i].Data) + messageWeight
	}
	return bytes
}

// newEpochs returns the accepted epochs that no step has carried yet. They come from the verifier, because it may
// have taken them from a page that it then refused.
//
// The first step also gets the epochs before the trusted one, if offered, the source's chain, leads to the trusted
// one. The steps' pages are then of use to someone who has only an earlier fingerprint.
func (l *loop) newEpochs(offered proof.Chain) proof.Chain {
	accepted := l.Verifier.Chain()
	fresh := accepted[l.epochs:]
	if l.epochs == 0 {
		i := slices.IndexFunc(offered, func(e proof.Epoch) bool { return e.ID() == accepted[0].ID() })
		if i > 0 && offered[:i+1].CheckLinks() == nil {
			fresh = slices.Concat(offered[:i+1], accepted[1:])
			fresh[0].Succession = "" // nothing has checked it
		}
	}
	l.epochs = len(accepted)
	return fresh
}

// announce records that the present source works.
func (l *loop) announce() {
	l.current.err = nil
	if !l.announced && l.OnSource != nil {
		l.OnSource(l.current.number, nil)
	}
	l.announced = true
}

func (l *loop) fail(s *source, err error, temporary bool) {
	l.closeRequest(s)
	s.setFailure(err, temporary)
	if l.OnSource != nil {
		l.OnSource(s.number, err)
	}
}
