package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// All the money starts in one account. None is made later, so no sum can overflow.
const (
	treasury = "treasury"
	supply   = 1000
)

// A state is the result of applying some messages. It depends on nothing but their senders, their bytes and their
// order. So members that deliver one sequence have one state, and refuse the same operations.
type state struct {
	balances map[string]uint64 // by account
	auctions map[string]*auction
}

// A phase is how far an auction has come. Only the seller ends a phase, because the members' clocks would disagree.
type phase string

const (
	bidding   phase = "taking sealed bids"
	revealing phase = "closed, and taking reveals"
	awarded   phase = "awarded"
)

// An auction sells one lot. A member pays and is paid through the account that has the member's name.
type auction struct {
	seller string
	phase  phase
	sealed map[string]string // each bidder's hash
	leader string            // the bidder with the highest bid revealed so far, if any
	price  uint64            // that bid, which the auction holds until the award
}

func newState() state {
	return state{balances: map[string]uint64{treasury: supply}, auctions: map[string]*auction{}}
}

// apply carries out a member's message. Otherwise it changes nothing, and returns the reason for the refusal.
func (s *state) apply(member, message string) error {
	op, err := parse(message)
	if err != nil {
		return err
	}
	a := s.auctions[op.lot]
	switch {
	case op.verb == "pay":
		if err := s.withdraw(op.from, op.amount); err != nil {
			return err
		}
		s.deposit(op.to, op.amount)
		return nil
	case op.verb == "offer" && a != nil:
		return fmt.Errorf("%s has offered %s already", a.seller, op.lot)
	case op.verb == "offer":
		s.auctions[op.lot] = &auction{seller: member, phase: bidding, sealed: map[string]string{}}
		return nil
	case a == nil:
		return fmt.Errorf("nobody has offered %s", op.lot)
	case op.verb == "seal":
		return a.seal(member, op.hash)
	case op.verb == "close":
		return a.advance(member, bidding, revealing)
	case op.verb == "reveal":
		return s.reveal(a, member, op)
	}
	if err := a.advance(member, revealing, awarded); err != nil {
		return err
	}
	s.deposit(a.seller, a.price)
	return nil
}

func (s *state) withdraw(account string, amount uint64) error {
	if balance := s.balances[account]; balance < amount {
		return fmt.Errorf("%s has only %d", account, balance)
	}
	if s.balances[account] -= amount; s.balances[account] == 0 {
		delete(s.balances, account)
	}
	return nil
}

func (s *state) deposit(account string, amount uint64) {
	if amount > 0 {
		s.balances[account] += amount
	}
}

func (a *auction) require(p phase) error {
	if a.phase != p {
		return fmt.Errorf("the auction is %s", a.phase)
	}
	return nil
}

func (a *auction) advance(member string, from, to phase) error {
	if member != a.seller {
		return fmt.Errorf("only the seller, %s, may do that", a.seller)
	}
	if err := a.require(from); err != nil {
		return err
	}
	a.phase = to
	return nil
}

// seal takes a bid's hash. A bidder gets only one, since with several it could choose its bid after the close.
func (a *auction) seal(bidder, hash string) error {
	if err := a.require(bidding); err != nil {
		return err
	}
	if _, again := a.sealed[bidder]; again {
		return fmt.Errorf("%s has bid already", bidder)
	}
	a.sealed[bidder] = hash
	return nil
}

// reveal makes a bid the leading one, if it is higher than the leader's and its bidder can pay. The former leader
// gets its money back.
func (s *state) reveal(a *auction, bidder string, op operation) error {
	if err := a.require(revealing); err != nil {
		return err
	}
	if a.sealed[bidder] != hashOfBid(bidder, op.lot, op.amount, op.salt) {
		return errors.New("no such bid was sealed before the close")
	}
	if op.amount <= a.price {
		return fmt.Errorf("%s leads with %d", a.leader, a.price)
	}
	if err := s.withdraw(bidder, op.amount); err != nil {
		return err
	}
	s.deposit(a.leader, a.price)
	a.leader, a.price = bidder, op.amount
	return nil
}

// String lists the accounts that hold money, and then the auctions.
func (s *state) String() string {
	var lines []string
	for _, account := range slices.Sorted(maps.Keys(s.balances)) {
		lines = append(lines, fmt.Sprintf("account %s: %d", account, s.balances[account]))
	}
	for _, lot := range slices.Sorted(maps.Keys(s.auctions)) {
		a := s.auctions[lot]
		line := fmt.Sprintf("lot %s of %s: %s; bids: %d", lot, a.seller, a.phase, len(a.sealed))
		if a.price > 0 {
			line += fmt.Sprintf("; highest: %d by %s", a.price, a.leader)
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}
