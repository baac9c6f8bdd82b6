//go:build !release

package main

import "context"

// async is the library with one PublishAsync for each message. Nobody waits for the
// receipts, as the ledger sees every message arrive.
type async struct{ *library }

func startAsync(ctx context.Context, s site) (group, error) {
	g, err := openLibrary(ctx, s)
	return async{g}, err
}

func (g async) publish(ctx context.Context, member int, msgs [][]byte) error {
	for _, msg := range msgs {
		if _, err := g.nodes[member].PublishAsync(ctx, msg); err != nil {
			return err
		}
	}
	return nil
}
