// Ledger keeps accounts that any member can spend from, and runs auctions with sealed bids. It needs a total
// order. If two members spend the same money at once, every member must refuse the same one of the two payments.
// And if a bid is made just as an auction closes, every member must agree on whether it was in time.
//
//	go run ./cmd/bcrb-node testnet --dir net --order total
//	go run ./examples/ledger net/node1     # and node2, node3, node4, a terminal each
//
// It reads these commands from standard input:
//
//	pay FROM TO AMOUNT      move money; at first the account "treasury" has it all
//	offer LOT               start an auction
//	bid LOT AMOUNT          publish a bid's hash, and print the command that reveals the bid
//	close LOT               as the seller, end the bidding
//	reveal LOT AMOUNT SALT  show a bid, after the close
//	award LOT               as the seller, sell to the highest bid revealed so far
//	list                    show the accounts and the auctions
package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: ledger HOME")
	}
	// There is no signal handler. The ledger stores nothing, and rebuilds its state from the node's history.
	if err := run(context.Background(), os.Args[1], os.Stdin, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, home string, in io.Reader, out io.Writer) error {
	n, err := node.Open(ctx, home)
	if err != nil {
		return err
	}
	defer n.Close()
	return serve(ctx, n, in, out)
}

func serve(ctx context.Context, n *node.Node, in io.Reader, out io.Writer) error {
	if err := requireTotalOrder(n); err != nil {
		return err
	}
	l, lines := newLedger(n), bufio.NewScanner(in)
	for lines.Scan() {
		reply, err := l.execute(ctx, lines.Text())
		if err != nil {
			return err
		}
		// The members may have switched the order meanwhile, and the reply would then be worthless.
		if err := requireTotalOrder(n); err != nil {
			return err
		}
		fmt.Fprintln(out, reply)
	}
	return lines.Err()
}

// requireTotalOrder checks every epoch, because the ledger applies the messages of them all.
func requireTotalOrder(n *node.Node) error {
	for _, epoch := range n.Epochs() {
		if epoch.Order != keys.TotalOrder {
			return fmt.Errorf("epoch %d of this group has no total order, so the members' ledgers could differ; make a group with --order total", epoch.Number)
		}
	}
	return nil
}
