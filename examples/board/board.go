package main

import (
	"context"
	"encoding/json"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

const (
	// viewProtocol is the application's own libp2p protocol, on the same host as the bcrb node. Through it
	// anyone, member or not, can read a trader's board.
	viewProtocol = "/example/board/1"
	viewTimeout  = time.Minute
)

// An Order is a bid for a lot.
type Order struct {
	Trader string `json:"trader,omitempty"`
	Lot    int    `json:"lot"`
	Price  int    `json:"price"`
}

// A Trader is one member: the application's host, and a node that shares it.
type Trader struct {
	host host.Host
	node *node.Node
}

// Place publishes an order. The order travels encrypted, and an order that is written after reading it comes
// later on every board. But an earlier place on one board does not prove that a trader chose its order without
// having read this one. A faulty trader can encrypt many orders in advance, read this order, and then finish
// sending the one that suits it.
func (t *Trader) Place(ctx context.Context, lot, price int) error {
	payload, err := json.Marshal(Order{Lot: lot, Price: price})
	if err != nil {
		return err
	}
	_, err = t.node.Publish(ctx, payload)
	return err
}

// Watch calls f with each order on this trader's board, oldest first, and then
// with new ones, until f returns false.
func (t *Trader) Watch(ctx context.Context, f func(Order) bool) error {
	for m, err := range t.node.Messages(ctx, 0) {
		if err != nil {
			return err
		}
		var o Order
		if json.Unmarshal(m.Data, &o) != nil {
			continue // every member gets the same bytes, so every member skips this malformed message
		}
		o.Trader = m.Name // authenticated, unlike a name in the payload
		if !f(o) {
			break
		}
	}
	return nil
}

// serveView writes the board to a visitor until the visitor hangs up.
func (t *Trader) serveView(s network.Stream) {
	defer s.Close()
	ctx, cancel := context.WithTimeout(context.Background(), viewTimeout)
	defer cancel()
	_ = s.SetDeadline(time.Now().Add(viewTimeout)) // if the transport has no deadlines, serve anyway
	encoder := json.NewEncoder(s)
	if err := t.Watch(ctx, func(o Order) bool { return encoder.Encode(o) == nil }); err != nil {
		_ = s.Reset()
	}
}

// view connects the visitor's host to a trader, and reads the first count orders on that trader's board.
func view(ctx context.Context, visitor host.Host, trader peer.AddrInfo, count int) ([]Order, error) {
	if err := visitor.Connect(ctx, trader); err != nil {
		return nil, err
	}
	s, err := visitor.NewStream(ctx, trader.ID, viewProtocol)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	board := make([]Order, count)
	decoder := json.NewDecoder(s)
	for i := range board {
		if err := decoder.Decode(&board[i]); err != nil {
			return nil, err
		}
	}
	return board, nil
}
