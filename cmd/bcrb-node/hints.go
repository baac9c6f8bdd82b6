package main

import (
	"strings"

	"github.com/bcrb-net/bcrb/internal/home"
)

// inCommandTerms rewrites the advice in the library's errors, which names Go functions, so that it names
// commands and flags.
var inCommandTerms = strings.NewReplacer(
	home.InitAdvice, "make one with `bcrb-node init --name NAME`, or name another home with --home",
	home.JoinAdvice, "join with `bcrb-node run --join FILE`",
	home.RejoinAdvice, "run `bcrb-node rejoin` and start the node again",
	home.ReplicaAdvice, "start it with `bcrb-node replica`, or name a member's home with --home",
	home.ServeTLSAdvice, "give --api-cert and --api-key, or --api-plain-http if that network is private",
	home.DialTLSAdvice, "use https, or add --plain-http if you trust the network",
).Replace

// reworded wraps an error so that its text goes through inCommandTerms.
type reworded struct{ error }

func (r reworded) Error() string { return inCommandTerms(r.error.Error()) }
func (r reworded) Unwrap() error { return r.error }

func withCommandAdvice(err error) error {
	if err == nil {
		return nil
	}
	return reworded{err}
}
