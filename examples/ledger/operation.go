package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// An operation is one message, which is a line of text in one of the forms below.
type operation struct {
	verb                      string
	from, to, lot, hash, salt string
	amount                    uint64
}

// forms gives the words that follow each verb.
var forms = map[string]string{
	"pay":    "FROM TO AMOUNT",
	"offer":  "LOT",
	"seal":   "LOT HASH",
	"close":  "LOT",
	"reveal": "LOT AMOUNT SALT",
	"award":  "LOT",
}

// word allows only visible ASCII characters. So a word is safe to print, and no member's verdict depends on its
// version of Unicode.
var word = regexp.MustCompile(`^[!-~]{1,64}$`)

var errUnknownVerb = errors.New("the commands are pay, offer, bid, close, reveal, award and list")

func parse(line string) (op operation, err error) {
	verb, rest, _ := strings.Cut(line, " ")
	form, known := forms[verb]
	if !known {
		return op, errUnknownVerb
	}
	op.verb = verb
	err = op.fill(form, rest)
	return op, err
}

// fill sets the fields that form names, from the words of text.
func (op *operation) fill(form, text string) (err error) {
	names := strings.Split(form, " ")
	words := strings.SplitN(text, " ", len(names)+1)
	if text == "" || len(words) != len(names) {
		return fmt.Errorf("use %s %s, with one space between words", op.verb, form)
	}
	var amount string
	fields := map[string]*string{"FROM": &op.from, "TO": &op.to, "LOT": &op.lot, "HASH": &op.hash, "SALT": &op.salt, "AMOUNT": &amount}
	for i, name := range names {
		if !word.MatchString(words[i]) {
			return fmt.Errorf("%s must be 1 to 64 visible ASCII characters", name)
		}
		*fields[name] = words[i]
	}
	if amount != "" {
		if op.amount, err = strconv.ParseUint(amount, 10, 64); err != nil || op.amount == 0 || op.amount > supply {
			return fmt.Errorf("AMOUNT must be a whole number from 1 to %d", supply)
		}
	}
	return nil
}

// hashOfBid is what a bidder publishes in place of its bid. The secret salt keeps others from trying every amount.
// The bidder's name makes the hash useless to a member that copies it.
func hashOfBid(bidder, lot string, amount uint64, salt string) string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%s %s %d %s", bidder, lot, amount, salt)))
}
