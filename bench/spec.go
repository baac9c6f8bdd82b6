package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// A spec says what runs and how it is driven. It is parsed from a case's
// name, such as "bcrb,n=16,size=32"; what the name leaves out is set to what
// suits the system best.
type spec struct {
	System  string
	N       int
	Size    int           // bytes in a message
	Down    int           // members that never start
	Delay   time.Duration // one way, on every link
	Bully   bullying      // of the last member
	Senders int           // members that publish
	Callers int           // publishing goroutines in all, spread over the senders
	Batch   int           // messages in one call, at most
	Window  int           // a caller's messages that some member still lacks, at most
	Linger  time.Duration // how long a caller gathers messages under a paced load
}

// live is how many correct members are up.
func (s spec) live() int {
	if s.Bully != "" {
		return s.N - s.Down - 1
	}
	return s.N - s.Down
}

func parseSpec(name string) (spec, error) {
	fields := strings.Split(name, ",")
	s := spec{System: fields[0], N: 4, Size: 256, Linger: -1}
	if _, ok := systems[s.System]; !ok {
		return s, fmt.Errorf("case %q: unknown system %q; --help lists them", name, s.System)
	}
	for _, field := range fields[1:] {
		if err := s.set(field); err != nil {
			return s, fmt.Errorf("case %q: %w", name, err)
		}
	}
	if err := s.complete(); err != nil {
		return s, fmt.Errorf("case %q: %w", name, err)
	}
	return s, nil
}

func (s *spec) set(field string) error {
	key, value, _ := strings.Cut(field, "=")
	counts := map[string]*int{
		"n": &s.N, "size": &s.Size, "down": &s.Down, "senders": &s.Senders,
		"callers": &s.Callers, "batch": &s.Batch, "window": &s.Window,
	}
	durations := map[string]*time.Duration{"delay": &s.Delay, "linger": &s.Linger}
	var err error
	switch {
	case counts[key] != nil:
		*counts[key], err = strconv.Atoi(value)
		if err != nil || *counts[key] < 0 {
			return fmt.Errorf("%s needs a whole number, not %q", key, value)
		}
	case durations[key] != nil:
		*durations[key], err = time.ParseDuration(value)
		if err != nil || *durations[key] < 0 {
			return fmt.Errorf("%s needs a duration such as 50ms, not %q", key, value)
		}
	case key == "bully":
		if s.Bully = bullying(value); s.Bully != largeBully && s.Bully != tinyBully {
			return fmt.Errorf("bully is %s or %s, not %q", largeBully, tinyBully, value)
		}
	default:
		return fmt.Errorf("unknown setting %q; --help lists them", key)
	}
	return nil
}

// complete checks the settings that were given and chooses the others.
func (s *spec) complete() error {
	switch {
	case s.N < 2 || s.N > 128:
		return fmt.Errorf("n must be from 2 to 128")
	case s.Size < headerSize || s.Size > node.MaxMessageSize:
		return fmt.Errorf("size must be from %d to %d", headerSize, node.MaxMessageSize)
	case s.Down > (s.N-1)/3:
		return fmt.Errorf("a group of %d tolerates %d members down", s.N, (s.N-1)/3)
	case s.Bully != "" && (!systems[s.System].library || s.Delay > 0):
		return fmt.Errorf("a bully joins only the library, on links with no delay")
	case s.Bully != "" && s.Down+1 > (s.N-1)/3:
		return fmt.Errorf("a group of %d cannot bear a bully and %d members down", s.N, s.Down)
	case s.Senders > s.live():
		return fmt.Errorf("only %d members are up to send", s.live())
	case s.Callers > maxCallers:
		return fmt.Errorf("callers must be at most %d", maxCallers)
	case s.System == "cli" && s.Delay > 0:
		return fmt.Errorf("separate processes cannot be kept to the delayed links; use bcrb")
	case s.System == "gossip" && s.Batch > 1:
		return fmt.Errorf("gossip sends one message a call; use packed")
	}
	if s.Senders == 0 {
		s.Senders = s.live()
	}
	if s.Callers == 0 {
		s.Callers = s.Senders
	}
	if s.Callers < s.Senders {
		return fmt.Errorf("%d senders need at least as many callers", s.Senders)
	}
	sys := systems[s.System]
	if s.Batch == 0 {
		s.Batch = sys.batch(*s)
	}
	if s.Batch > node.MaxBatchMessages || s.Batch*s.Size > node.MaxBatchSize {
		return fmt.Errorf("a call holds at most %d messages and %d bytes", node.MaxBatchMessages, node.MaxBatchSize)
	}
	if s.Window == 0 {
		s.Window = max(s.Batch, sys.window(*s))
	}
	if s.Window < s.Batch {
		return fmt.Errorf("window must hold one batch of %d", s.Batch)
	}
	if s.Linger < 0 {
		s.Linger = 0
		if sys.linger != nil {
			s.Linger = sys.linger(*s)
		}
	}
	return nil
}

// fit returns how many messages make up the given number of bytes.
func (s spec) fit(bytes int) int { return max(1, bytes/s.Size) }
