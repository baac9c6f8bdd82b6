package membership

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// threeEpochs returns a history whose epochs have the members {a, b}, {b, c} and {a, c}. The peer IDs rise
// from a to c.
func threeEpochs() (people []keys.Member, groups []*keys.Group, stages []*History) {
	var ids []peer.ID
	for range 3 {
		ids = append(ids, must(keys.NewIdentity("x")).ID())
	}
	slices.Sort(ids)
	a, b, c := keys.Member{Name: "a", ID: ids[0]}, keys.Member{Name: "b", ID: ids[1]}, keys.Member{Name: "c", ID: ids[2]}
	g0 := must(keys.NewGroup("test", []keys.Member{a, b}))
	g1 := must(g0.Successor([]keys.Member{b, c}))
	g2 := must(g1.Successor([]keys.Member{a, c}))
	c0 := New(g0)
	c1 := c0.Next([]uint64{3, 5}, g1)
	return []keys.Member{a, b, c}, []*keys.Group{g0, g1, g2}, []*History{c0, c1, c1.Next([]uint64{6, 200}, g2)}
}

func TestSeqsAndIndexesCarryOn(t *testing.T) {
	people, groups, stages := threeEpochs()
	c := stages[2]
	if got := c.Next([]uint64{4, 200}, groups[2].Renewal()).Seqs(); !slices.Equal(got, []uint64{4, 6, 200}) {
		t.Errorf("the seqs are %v", got)
	}
	for epoch, before := range []uint64{0, 8, 209} {
		if got := c.Before(uint64(epoch)); got != before || !c.Holds(groups[epoch]) || !reflect.DeepEqual(c.Until(uint64(epoch)), stages[epoch]) {
			t.Errorf("epoch %d comes after %d messages, in %+v", epoch, got, c.Until(uint64(epoch)))
		}
	}
	if member, _ := c.Number(1, people[2].ID); member != 1 || c.Lists(1, people[0].ID) || c.Lists(3, people[0].ID) || c.Members(2)[1].Name != "c" {
		t.Error("a member is in the wrong place")
	}
	if c.Holds(groups[0].Renewal()) || stages[1].Holds(groups[2]) {
		t.Error("it holds an epoch that has not been")
	}
}

func TestAFormerMemberKeepsItsName(t *testing.T) {
	people, groups, stages := threeEpochs()
	err := stages[1].CheckNames(must(groups[1].Successor([]keys.Member{{Name: "x", ID: people[0].ID}})))
	if err == nil || !strings.Contains(err.Error(), "has been the member a") || stages[1].CheckNames(groups[2]) != nil {
		t.Errorf("got %v", err)
	}
}

func decode(data []byte) (*History, error) {
	r := codec.NewReader(data)
	c := Read(r)
	return c, r.Finish()
}

// The expected bytes are written by hand from the manual's page on formats.
func TestEncoding(t *testing.T) {
	people, groups, stages := threeEpochs()
	id := func(epoch int) string { return string(new(groups[epoch].ID())[:]) }
	a, b, c := string(people[0].ID)+"\x01a", string(people[1].ID)+"\x01b", string(people[2].ID)+"\x01c"
	whole := "\x02" +
		id(0) + "\x02\x02" + "\x00" + a + "\x01" + b + "\x03\x05" +
		id(1) + "\x02\x02" + "\x01" + "\x02" + c + "\x01\xc8\x01" +
		id(2) + "\x02\x02" + "\x00" + "\x02"
	if got := stages[2].Append(nil); string(got) != whole {
		t.Fatalf("got %x, want %x", got, whole)
	}
	if got, err := decode([]byte(whole)); err != nil || !reflect.DeepEqual(got, stages[2]) {
		t.Errorf("it came back as %+v, %v", got, err)
	}

	last := whole[:len(whole)-4]
	for why, data := range map[string]string{
		"a later protocol version": last + "\x04\x02\x00\x02",
		"version 1 after epoch 0":  last + "\x01\x02\x00\x02",
		"no members":               last + "\x02\x00",
		"members out of order":     last + "\x02\x02\x02\x00",
		"a member twice":           last + "\x02\x02\x02\x02",
		"an unknown author":        last + "\x02\x02\x00\x04",
		"a person twice":           last + "\x02\x02\x00\x03" + c,
		"too many messages":        strings.Replace(whole, b+"\x03", b+"\x80\x80\x80\x80\x80\x80\x40", 1),
		"endless epochs":           "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01" + whole[1:],
		"a byte over":              whole + "\x00",
	} {
		if _, err := decode([]byte(data)); err == nil {
			t.Errorf("%s: accepted", why)
		}
	}
	for length := range len(whole) {
		if _, err := decode([]byte(whole[:length])); err == nil {
			t.Errorf("accepted %d bytes of %d", length, len(whole))
		}
	}
}

// FuzzRead checks that any history which is accepted is encoded again as the same bytes, and that its methods
// work.
func FuzzRead(f *testing.F) {
	_, _, stages := threeEpochs()
	for _, c := range stages {
		f.Add(c.Append(nil))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := decode(data)
		if err != nil {
			return
		}
		var total uint64
		for _, seq := range c.Seqs() {
			total += seq
		}
		if again := c.Until(c.Latest()).Append(nil); !bytes.Equal(again, data) || total != c.Before(c.Latest()) {
			t.Fatalf("read %x as %x, with seqs that add up to %d", data, again, total)
		}
	})
}
