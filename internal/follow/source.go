package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/proof"
)

// A follower leaves a source alone for a while after a failure. For a temporary failure, that pause starts at
// shortestPause and doubles up to longestPause.
const (
	shortestPause, longestPause = 100 * time.Millisecond, 2 * time.Second
	pauseAfterRefusal           = time.Minute
)

// A Source is a member or a replica. Nothing that it says is trusted. Both functions must return soon after
// their context ends.
type Source struct {
	Name string
	// Pages opens one stream of the pages after a cursor.
	Pages func(ctx context.Context, after Cursor, follow bool) iter.Seq2[proof.Page, error]
	// End returns the cursor at the end of the source's history. It needs no signatures.
	End func(ctx context.Context) (Cursor, error)
}

// Names returns a distinct name for each source: what its String method gives, or else its number.
func Names[S any](sources []S) (names []string) {
	for i, source := range sources {
		name := fmt.Sprintf("source %d", i+1)
		if named, ok := any(source).(fmt.Stringer); ok && !slices.Contains(names, named.String()) {
			name = named.String()
		}
		names = append(names, name)
	}
	return names
}

// A source is what the loop knows of a [Source].
type source struct {
	Source
	number  int
	request *request // the one that is open, if any

	answered bool   // at some time
	ended    bool   // it has been read to its end, by a reader that does not follow
	end      Cursor // its last answer from End, until a stream is opened
	firstEnd Cursor // its first answer from End
	rest     int    // for how many more ticks it is not asked whether it is ahead
	waste    int    // see maxWaste

	err       error // its last failure, until it works again
	temporary bool
	pause     time.Duration
	retryAt   time.Time
}

func (s *source) setFailure(err error, temporary bool) {
	s.err, s.temporary = err, temporary
	if s.pause = min(max(2*s.pause, shortestPause), longestPause); !temporary {
		s.pause = pauseAfterRefusal
	}
	s.retryAt = time.Now().Add(s.pause)
}

// A request is one call of a source's Pages or End.
type request struct {
	cancel   context.CancelFunc
	isStream bool

	verified, moved    bool // some page was accepted; some page moved the cursor
	idleTicks, repeats int  // the ticks and the pages since the cursor last moved
}

// An event is a page of a request or, if page is nil, the request's result.
type event struct {
	source  *source
	request *request
	page    *proof.Page
	end     Cursor
	err     error
}

func (l *loop) openStream(ctx context.Context, s *source) {
	after := maps.Clone(l.cursor)
	l.startRequest(ctx, s, true, func(ctx context.Context, send func(event)) {
		for page, err := range s.Pages(ctx, after, l.Follow) {
			if err != nil || ctx.Err() != nil {
				send(event{err: cmp.Or(err, ctx.Err())})
				return
			}
			send(event{page: &page})
		}
		send(event{})
	})
}

func (l *loop) askEnd(ctx context.Context, s *source) {
	l.startRequest(ctx, s, false, func(ctx context.Context, send func(event)) {
		end, err := s.End(ctx)
		send(event{end: end, err: err})
	})
}

// startRequest runs do on a goroutine, in place of the source's open request.
func (l *loop) startRequest(ctx context.Context, s *source, isStream bool, do func(context.Context, func(event))) {
	if s.request != nil {
		s.request.cancel()
	}
	ctx, cancel := context.WithCancel(ctx)
	r := &request{cancel: cancel, isStream: isStream}
	s.request, s.end = r, nil
	l.requests.Go(func() {
		do(ctx, func(e event) {
			e.source, e.request = s, r
			select {
			case l.events <- e:
			case <-ctx.Done():
			}
		})
	})
}

func (l *loop) closeRequest(s *source) {
	s.request.cancel()
	if s.request = nil; s == l.current {
		l.current = nil
	}
}

// ErrNoSource means that every source has failed. The error names each cause, and also matches them.
var ErrNoSource = errors.New("no good source is left")

type noSourceError []error

func (e noSourceError) Error() string {
	text := ErrNoSource.Error()
	for _, cause := range e {
		text += fmt.Sprintf(" [%v]", cause)
	}
	return text
}

func (e noSourceError) Unwrap() []error { return append([]error{ErrNoSource}, e...) }
