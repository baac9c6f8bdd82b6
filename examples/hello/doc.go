// Hello is the README's program. It runs the member whose home is net/node1,
// publishes a greeting, and prints every message until it is interrupted.
//
//	go run ./cmd/bcrb-node testnet --dir net --nodes 1
//	go run ./examples/hello
package main
