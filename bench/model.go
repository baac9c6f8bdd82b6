package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"strconv"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	forecastMembers = 128

	// votesSize is what each member says to each other about one batch.
	votesSize = 2*wire.VoteSize + wire.AckSize
	// A write to a stream gets a yamux header, and a TLS 1.3 record around that.
	transportSize = 12 + 22
)

var writeSize = len(wire.ChunkHeader{Frames: 1}.Append(nil)) + transportSize

// A batchShape is all that the model needs to know of a load.
type batchShape struct {
	n        float64 // members
	messages float64 // in a batch
	size     int     // of a message
}

func shapeOf(res result, s sample) batchShape {
	// A call returns with its batch sealed, so one caller's calls are batches.
	return batchShape{float64(res.Spec.N), float64(s.Messages) / float64(s.Calls), res.Spec.Size}
}

func (b batchShape) plaintext() float64 {
	return b.messages * float64(len(binary.AppendUvarint(nil, uint64(b.size)))+b.size)
}

// bytes is what the average member sends, and receives, for one batch of the
// group: least if many frames share each write, most if none do.
func (b batchShape) bytes() (least, most float64) {
	const frames = 3
	least = (b.n - 1) * ((wire.InitSize+keys.SealOverhead+b.plaintext())/b.n + float64(votesSize))
	return least, least + (b.n-1)*(1/b.n+frames)*float64(writeSize)
}

func (r *report) cryptoTime(b batchShape) float64 {
	costs, ok := r.Crypto[int(b.n)]
	if !ok {
		return math.NaN()
	}
	return costs.perMember(b.n, b.plaintext())
}

// otherTimes fits what a member spends on a batch besides cryptography, as a
// time per peer plus a time per byte, to two of the full loads. The other
// loads then test the fit.
func (r *report) otherTimes() (perPeer, perByte float64) {
	equation := func(name string) (peers, bytes, time float64) {
		res := r.Results[name]
		b := shapeOf(res, res.Full)
		return b.n - 1, b.plaintext(), res.Full.CPU.Seconds()/float64(res.Full.Calls)/b.n - r.cryptoTime(b)
	}
	p1, b1, t1 := equation("bcrb")
	p2, b2, t2 := equation("bcrb,n=31")
	determinant := p1*b2 - p2*b1
	return (t1*b2 - t2*b1) / determinant, (p1*t2 - p2*t1) / determinant
}

// totalTime is the average member's CPU time for one batch of the group.
func (r *report) totalTime(b batchShape) float64 {
	perPeer, perByte := r.otherTimes()
	return r.cryptoTime(b) + perPeer*(b.n-1) + perByte*b.plaintext()
}

func (r *report) constantsTable() table {
	c := r.Crypto[forecastMembers]
	perPeer, perByte := r.otherTimes()
	micros := func(seconds float64) string { return figure(seconds*1e6, " µs") }
	bytes := func(count int) string { return strconv.Itoa(count) + " B" }
	return table{
		{"Term", "Value"},
		{"I: an INIT and its encryption, without the messages", bytes(wire.InitSize + keys.SealOverhead)},
		{"V: an ECHO, a READY and an ACK", bytes(votesSize)},
		{"W: a write's chunk header, mark, yamux header and TLS record", bytes(writeSize)},
		{"Seal a batch, by its sender", micros(c.Small.Seal.Seconds())},
		{"Check it, by each other member", micros(c.Small.Check.Seconds())},
		{"Make a share, by each member", micros(c.Small.Share.Seconds())},
		{"Open it with the shares of a group of 128, by each member", micros(c.Small.Open.Seconds())},
		{"Cryptography, per KiB", micros(c.perMember(forecastMembers, 1024) - c.perMember(forecastMembers, 0))},
		{"All else, per peer (fitted)", micros(perPeer)},
		{"All else, per KiB (fitted)", micros(perByte * 1024)},
	}
}

func (r *report) checkTable() table {
	t := table{{"Load", "n", "Bytes, model", "Bytes, measured", "CPU µs, cryptography", "CPU µs, model", "CPU µs, measured"}}
	add := func(load string, of func(result) sample) {
		for _, n := range groupSizes {
			r.add(&t, withMembers("bcrb", n), []string{load, strconv.Itoa(n)}, func(res result) []string {
				s := of(res)
				b, parts := shapeOf(res, s), float64(s.Calls)*float64(n)
				least, most := b.bytes()
				return []string{
					span(least, most), s.wireBound() + figure(float64(s.WireBytes)/parts, ""),
					figure(r.cryptoTime(b)*1e6, ""), figure(r.totalTime(b)*1e6, ""), figure(s.CPU.Seconds()/parts*1e6, ""),
				}
			})
		}
	}
	add("full", func(res result) sample { return res.Full })
	add("idle", func(res result) sample { return res.Idle })
	return t
}

func (r *report) forecastTable() table {
	t := table{{"The whole group sends", "Messages/s", "Mbit/s each way", "Cores, cryptography", "Cores, all"}}
	for _, load := range []struct{ batches, messages float64 }{{10, 1}, {128, 1}, {128, 64}, {128, 1024}, {1280, 64}} {
		b := batchShape{forecastMembers, load.messages, 256}
		least, most := b.bytes()
		t = append(t, []string{
			fmt.Sprintf("%s batches/s of %s", figure(load.batches, ""), strconv.Itoa(int(load.messages))),
			figure(load.batches*load.messages, ""),
			span(load.batches*least*8/1e6, load.batches*most*8/1e6),
			figure(load.batches*r.cryptoTime(b), ""), figure(load.batches*r.totalTime(b), ""),
		})
	}
	return t
}

func span(least, most float64) string {
	if figure(least, "") == figure(most, "") {
		return figure(least, "")
	}
	return figure(least, "") + " to " + figure(most, "")
}
