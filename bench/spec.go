package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A spec says which system runs, and how it is driven. It is parsed from a case's name, such as
// "bcrb,n=16,size=32". Settings that the name leaves out get the values that suit the system best.
type spec struct {
	system
	n, size, down    int
	delay            time.Duration
	order            keys.Order
	bully            int
	senders, callers int
	batch, window    int

	followers, replicas, epochs int
	asker                       string
	pages                       bool
}

// settings resets s to the defaults, and returns the settings that a case's name may have.
func (s *spec) settings() *flag.FlagSet {
	set := flag.NewFlagSet("case", flag.ContinueOnError)
	set.IntVar(&s.n, "n", 4, "members")
	set.IntVar(&s.size, "size", 256, "bytes in a message")
	set.IntVar(&s.down, "down", 0, "members that never start")
	set.DurationVar(&s.delay, "delay", 0, "one-way delay of every link, such as 50ms")
	set.StringVar((*string)(&s.order), "order", string(keys.CausalOrder), "the order of a group of the library: causal or total")
	set.IntVar(&s.bully, "bully", 0, "make the last member a bully, whose messages have this many bytes")
	set.IntVar(&s.senders, "senders", 0, "members that publish; 0 is all that are up")
	set.IntVar(&s.callers, "callers", 1, "publishing goroutines at each sender")
	set.IntVar(&s.batch, "batch", 0, "messages in one call, at most; 0 suits the system")
	set.IntVar(&s.window, "window", 0, "messages that a caller may have under way; 0 suits the system")
	set.IntVar(&s.followers, "followers", 0, "verifying readers, which must get every message too")
	set.IntVar(&s.replicas, "replicas", 0, "replicas to read from; the first follows a member, and the others follow it")
	set.StringVar(&s.asker, "asker", "token", "who asks for statements under the load asked: token or member")
	set.BoolVar(&s.pages, "pages", false, "the asker asks for pages, and not for proofs")
	set.IntVar(&s.epochs, "epochs", 1, "epochs in the chain, for the system proof")
	return set
}

func parseSpec(name string) (s spec, err error) {
	fields := strings.Split(name, ",")
	if s.system = systems[fields[0]]; s.limits == nil {
		return s, fmt.Errorf("%q is neither a table nor a system; --help lists them", fields[0])
	}
	set := s.settings()
	for _, field := range fields[1:] {
		key, value, _ := strings.Cut(field, "=")
		if set.Set(key, value) != nil || strings.HasPrefix(value, "-") {
			return s, fmt.Errorf("case %s: cannot use %q; --help lists the settings", name, field)
		}
	}
	if err := s.complete(); err != nil {
		return s, fmt.Errorf("case %s: %w", name, err)
	}
	return s, nil
}

// complete validates the settings that were given, and chooses values for the others.
func (s *spec) complete() error {
	s.senders = cmp.Or(s.senders, s.live())
	switch {
	case s.n < 1 || s.n > 128:
		return errors.New("n must be from 1 to 128")
	case s.size < headerSize || s.size > node.MaxMessageSize:
		return fmt.Errorf("size must be from %d to %d", headerSize, node.MaxMessageSize)
	case s.n-s.live() > (s.n-1)/3:
		return fmt.Errorf("a group of %d tolerates %d members that are down or bullies", s.n, (s.n-1)/3)
	case s.order != keys.CausalOrder && (s.order != keys.TotalOrder || !s.isLibrary):
		return errors.New("the order must be causal, or for the library total")
	case s.order == keys.TotalOrder && s.n > keys.MaxOrderedMembers:
		return fmt.Errorf("an ordered group has at most %d members", keys.MaxOrderedMembers)
	case s.bully > 0 && (!s.isLibrary || s.delay > 0):
		return errors.New("a bully joins only the library, on links with no delay")
	case s.followers+s.replicas > 0 && (!s.isLibrary || s.bully > 0):
		return errors.New("followers and replicas join only the library, with no bully")
	case s.asker != "token" && s.asker != "member":
		return errors.New("the asker must be token or member")
	case s.delay > 0 && !s.hasDelay:
		return errors.New("this system's links cannot be delayed")
	case s.senders > s.live():
		return fmt.Errorf("only %d members are up to send", s.live())
	case s.callers < 1 || s.callers > maxCallers/s.senders:
		return fmt.Errorf("a group has from 1 to %d callers in all", maxCallers)
	}
	batch, window := s.limits(*s)
	s.batch = cmp.Or(s.batch, batch)
	s.window = max(s.batch, cmp.Or(s.window, window))
	return nil
}

// live returns how many correct members are running.
func (s spec) live() int { return s.n - s.down - min(s.bully, 1) }

// memberOf returns the member at which a caller publishes.
func (s spec) memberOf(caller int) int { return caller % s.senders }

// fit returns how many messages fit in the given number of bytes, but at least one.
func (s spec) fit(bytes int) int { return max(1, bytes/s.size) }
