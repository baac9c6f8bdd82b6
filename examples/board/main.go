// Board is a board of encrypted orders that runs on the application's own libp2p hosts. It shows what causal
// order gives: an order written after reading another is behind that order on every board. It also shows that
// causal order is not a total order: the boards may disagree on which of two simultaneous orders came first.
// So the example never awards a lot by position on the board.
//
//	go run ./examples/board
//
// For each lot, alice and bob bid at the same moment, and mallory outbids alice the instant that she can read
// alice's order. A visitor from outside the group then reads all four boards, and counts who came first on
// each.
//
// Mallory runs an ordinary node. With a faulty node she could encrypt an order for every price in advance, and
// finish sending only the one that just beats alice's. That order could then come before alice's on the boards
// of up to f correct traders, where f is 1 in this group of four. An honest order that is concurrent with
// alice's can come before hers too.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"golang.org/x/sync/errgroup"
)

const (
	lots       = 50
	bidsPerLot = 3
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	boards, err := trade(ctx)
	stop()
	if err != nil {
		log.Fatal(err)
	}
	overtaken, _ := ahead(boards, "mallory", "alice")
	fmt.Printf("%d lots, %d boards.\n\n", lots, len(boards))
	fmt.Println("mallory read each of alice's orders on her own board, and then wrote a higher one.")
	fmt.Printf("  Lots on which she got ahead of alice, on any board: %d\n", overtaken)
	fmt.Printf("  An order written after reading another is behind it everywhere.\n")
	fmt.Printf("  One sealed beforehand need not be: an earlier place does not prove a blind bid.\n\n")

	somewhere, everywhere := ahead(boards, "bob", "alice")
	fmt.Println("alice and bob bid at the same moment, neither having seen the other's order.")
	fmt.Printf("  Lots on which the boards disagree about who came first: %d\n", somewhere-everywhere)
	fmt.Println("  Causal order is not a total order: never award a lot by place on the board.")
}

// trade runs the market, and returns every trader's board.
func trade(ctx context.Context) (boards [][]Order, err error) {
	dir, err := os.MkdirTemp("", "board")
	if err != nil {
		return nil, err
	}
	var m market
	defer func() { err = errors.Join(err, m.close(), os.RemoveAll(dir)) }()
	if err := m.open(ctx, dir, "alice", "bob", "carol", "mallory"); err != nil {
		return nil, err
	}
	for lot := range lots {
		if err := bid(ctx, lot, m[0], m[1], m[3]); err != nil {
			return nil, err
		}
	}

	visitor, err := libp2p.New(libp2p.NoListenAddrs)
	if err != nil {
		return nil, err
	}
	defer visitor.Close()
	for _, t := range m {
		board, err := view(ctx, visitor, *host.InfoFromHost(t.host), lots*bidsPerLot)
		if err != nil {
			return nil, err
		}
		boards = append(boards, board)
	}
	return boards, nil
}

// bid places the three bids for one lot.
func bid(ctx context.Context, lot int, alice, bob, mallory *Trader) error {
	traders, ctx := errgroup.WithContext(ctx)
	traders.Go(func() error {
		var victim Order
		if err := mallory.Watch(ctx, func(o Order) bool {
			victim = o
			return o.Trader != "alice" || o.Lot != lot
		}); err != nil {
			return err
		}
		return mallory.Place(ctx, lot, victim.Price+1)
	})
	traders.Go(func() error { return alice.Place(ctx, lot, 100) })
	traders.Go(func() error { return bob.Place(ctx, lot, 100) })
	return traders.Wait()
}

// ahead counts the lots on which a's order is ahead of b's on at least one
// board, and those on which it is ahead on all.
func ahead(boards [][]Order, a, b string) (somewhere, everywhere int) {
	for lot := range lots {
		count := 0
		for _, board := range boards {
			first := slices.IndexFunc(board, func(o Order) bool { return o.Lot == lot && (o.Trader == a || o.Trader == b) })
			if first >= 0 && board[first].Trader == a {
				count++
			}
		}
		if count > 0 {
			somewhere++
		}
		if count == len(boards) {
			everywhere++
		}
	}
	return somewhere, everywhere
}
