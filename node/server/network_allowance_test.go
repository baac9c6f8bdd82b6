//go:build unix

package server

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
)

const followPages = "GET /v1/messages?pages=true&follow=true&from=new"

func TestATokenHasFewFiltersButAnyNumberOfFollowers(t *testing.T) {
	s := readyServer(t).start()
	filtered := func(secret string, topic int) *testConn {
		return s.ask(secret, fmt.Sprint(followPages, "&filtered=true&topic=t", topic))
	}
	var streams []*testConn
	for i := range tokenFilters {
		streams = append(streams, filtered(s.secret, i))
		streams[i].gets(200)
		s.ask(s.secret, fmt.Sprint(followPages, "&topic=unfiltered", i)).gets(200)
	}
	filtered(s.secret, tokenFilters).isRefused("busy", "6 different filters")
	filtered(s.secret, 0).gets(200)
	s.ask(s.secret, followPages).gets(200)
	filtered(s.token("other", home.Read), tokenFilters).gets(200)

	open := 2*tokenFilters + 3
	streams[1].Close()
	await(t, "the stream has ended", func() bool { return s.requests() == open-1 })
	filtered(s.secret, tokenFilters).gets(200)
}

func TestATokensGatheringsTakeTurns(t *testing.T) {
	s := readyServer(t).start()
	s.say("=old")
	follower := s.ask(s.secret, followPages).gets(200).body
	v := s.verifier()
	verifyLine(v, must(follower.ReadString('\n')))

	tokens := s.network().tokens
	tokens.mu.Lock()
	turns := tokens.allowances[home.HashSecret(s.secret)].gatherings
	tokens.mu.Unlock()
	for range cap(turns) {
		turns <- struct{}{}
	}
	const prove, history = "GET /v1/proof?sender=node1&seq=1", "GET /v1/messages?pages=true"
	waiting := s.ask(s.secret, history)
	s.ask(s.secret, prove+"&timeout=200ms").isRefused("timeout", "no proof within 200ms")
	other := s.token("other", home.Read)
	for _, request := range []string{prove, history} {
		s.ask(other, request).gets(200).rest()
		s.atSocket().ask("", request).gets(200).rest()
	}
	s.say("=live")
	if got := verifyLine(v, must(follower.ReadString('\n'))); got != "live" {
		t.Errorf("the token's follower got %q", got)
	}
	must(0, waiting.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
	if _, err := waiting.in.Peek(1); err == nil {
		t.Error("the page of history did not wait for its turn")
	}
	must(0, waiting.SetReadDeadline(time.Now().Add(time.Minute)))
	<-turns
	waiting.gets(200)
}

func TestATokenHoldsHalfOfTheMemoryForPages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory, greedy, other, cut := newPageMemory(pageBudget), newAllowance(), newAllowance(), ""
		hold := func(a *allowance, name string) (*pageHold, error) {
			return a.hold(memory, name, pageBudget/4, nil, func() { cut += name })
		}
		holds := []*pageHold{must(hold(other, "a")), must(hold(greedy, "a")), must(hold(greedy, "b")), must(hold(greedy, "b"))}
		time.Sleep(pageStall)
		holds[1].wrote()
		holds[2].wrote()
		if _, err := hold(greedy, "c"); !errors.Is(err, api.ErrBusy) {
			t.Fatalf("a third page gave %v", err)
		}
		holds = append(holds, must(hold(other, "d")), must(hold(nil, "e")))
		late := newAllowance()
		if _, err := hold(late, "f"); !errors.Is(err, api.ErrBusy) || late.pages.free != tokenPageBudget {
			t.Errorf("a page beyond the whole budget gave %v, and left its token %d bytes", err, late.pages.free)
		}
		for _, h := range holds {
			h.release()
		}
		if cut != "" || memory.free != pageBudget || greedy.pages.free != tokenPageBudget {
			t.Errorf("it cut %q, and has %d and %d bytes free", cut, memory.free, greedy.pages.free)
		}
	})
}
