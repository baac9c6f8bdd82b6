package node

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

// sourceTimeout limits the wait for one answer of one source, other than the next page of the copy.
const sourceTimeout = 30 * time.Second

// A sourceSet holds a replica's sources, and what the copying has learned of each.
type sourceSet struct {
	sources []Source
	names   []string

	mu       sync.Mutex
	current  int      // the source being copied, or -1
	helpful  int      // the source that last gave a statement which the replica lacked, or -1
	problems []error  // by source: its last failure, until it works again
	faults   []uint64 // by source: its pages that failed verification
}

func newSourceSet(sources []Source) *sourceSet {
	return &sourceSet{
		sources: slices.Clone(sources), names: follow.Names(sources),
		current: -1, helpful: -1, problems: make([]error, len(sources)), faults: make([]uint64, len(sources)),
	}
}

// note records that a source has failed or, if err is nil, that it is now being copied.
func (s *sourceSet) note(source int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.problems[source] = err; err == nil {
		s.current = source
	} else if s.current == source {
		s.current = -1
	}
	if follow.FailedVerification(err) {
		s.faults[source]++
	}
}

// noteAnswer records that a spare source answers again. It clears the source's last failure, except in three
// cases, since an answer says nothing about the source's pages: a page failed verification, the source has pruned
// what the replica needs, or the replica is copying from no source at all.
func (s *sourceSet) noteAnswer(source int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.problems[source]; s.current >= 0 && !follow.FailedVerification(err) && !errors.Is(err, ErrPruned) {
		s.problems[source] = nil
	}
}

func (s *sourceSet) allFailedVerification() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !slices.ContainsFunc(s.problems, func(err error) bool { return !follow.FailedVerification(err) })
}

func (s *sourceSet) status() []SourceStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]SourceStatus, len(s.sources))
	for i, err := range s.problems {
		all[i] = SourceStatus{Name: s.names[i], Following: i == s.current, Faults: s.faults[i]}
		if err != nil {
			all[i].Problem = fmt.Sprintf("%.500s", err) // the text may be the source's own
		}
	}
	return all
}

func (s *sourceSet) noteHelp(source int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.helpful = source
}

// byPreference returns the numbers of all sources, in the order in which to ask them for a statement.
func (s *sourceSet) byPreference() (numbers []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	first := s.helpful
	if first < 0 {
		first = max(s.current, 0)
	}
	for i := range s.sources {
		numbers = append(numbers, (first+i)%len(s.sources))
	}
	return numbers
}

// oldest returns the cursor before the oldest message that a source keeps.
func (s *sourceSet) oldest(ctx context.Context, source int) (follow.Cursor, error) {
	ctx, cancel := context.WithTimeout(ctx, sourceTimeout)
	defer cancel()
	start, err := StartOf(ctx, s.sources[source], Query{})
	if err == nil {
		err = checkStart(start.Cursor)
	}
	return start.Cursor, err
}

// reader returns a reader that lacks only its verifier. Its statements have exactly the given filter. checkChain,
// unless nil, may refuse the chain with which a stream begins.
func (s *sourceSet) reader(trust proof.Trust, topics []string, checkChain func(proof.Chain) error) follow.Reader {
	// Package node cannot tell which errors of a client will pass, and asking again costs little.
	r := follow.Reader{Temporary: func(error) bool { return true }}
	for i, source := range s.sources {
		r.Sources = append(r.Sources, follow.Source{
			Name: s.names[i],
			Pages: func(ctx context.Context, after follow.Cursor, live bool) iter.Seq2[proof.Page, error] {
				q := PageQuery{Query: Query{After: after, Topics: topics, Follow: live}, Filtered: true, Trust: trust}
				return checked(source.Pages(ctx, q), topics, checkChain)
			},
			End: func(ctx context.Context) (follow.Cursor, error) {
				end, err := StartOf(ctx, source, Query{From: Live})
				if err == nil {
					s.noteAnswer(i)
				}
				return end.Cursor, err
			},
		})
	}
	return r
}

// checked ends the pages at a statement whose filter is not the given one. A verifier also accepts a statement
// with no filter, but that would show the other topics to a reader whose token is limited to these.
func checked(pages iter.Seq2[proof.Page, error], topics []string, checkChain func(proof.Chain) error) iter.Seq2[proof.Page, error] {
	return func(yield func(proof.Page, error) bool) {
		for page, err := range pages {
			if err == nil && checkChain != nil {
				err, checkChain = checkChain(page.Chain), nil
			}
			// The verifier refuses a statement that does not parse.
			if s, malformed := signed.ParseMessages(signed.TextOf(page.Statement)); malformed == nil && !slices.Equal(s.Topics, topics) {
				err = fmt.Errorf("its page is for the topics %.200q, which were not asked for; a replica's token must not be limited to topics", s.Topics)
			}
			if !yield(page, err) || err != nil {
				return
			}
		}
	}
}
