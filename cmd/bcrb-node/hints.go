package main

import (
	"strings"

	"github.com/bcrb-net/bcrb/internal/home"
)

// inCommandTerms turns the library's advice, which is for Go programmers, into
// commands and flags.
var inCommandTerms = strings.NewReplacer(
	home.InitAdvice, "make one with `bcrb-node init --name NAME`, or name another home with --home",
	home.JoinAdvice, "join with `bcrb-node run --join FILE`",
	home.RejoinAdvice, "run `bcrb-node rejoin` and start the node again",
).Replace
