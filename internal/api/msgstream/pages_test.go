package msgstream

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// samplePages returns a page with a chain and a start, an ordered page, and a page with no messages.
func samplePages() []proof.Page {
	g := notary.New("test", "ann", "bob")
	g.Publish("ann", "", "skipped")
	g.Publish("ann", "a", "a \"b\"\n")
	g.Publish("bob", "", "\xff")
	g.Change("ann", "cy")
	g.Publish("cy", "b", "ordered")
	g.Messages[3].GroupIndex = 4
	pages := []proof.Page{g.Page(1, 3), g.Page(3, 4), g.Page(3, 4, "none")}
	pages[0].Start, pages[1].Chain, pages[2].Chain = g.Seqs(1), nil, nil
	return pages
}

func encodePages(e Encoding, pages []proof.Page) (stream []byte) {
	for _, p := range pages {
		stream = append(e.AppendPage(stream, p), e.KeepAlive...)
	}
	return append(stream, e.End...)
}

func decodePages(r io.Reader) (pages []proof.Page, err error) {
	for d := NewPageDecoder(r); ; {
		p, err := d.Read()
		if err != nil {
			return pages, err
		}
		pages = append(pages, p)
	}
}

func TestAProvenIndexReplacesTheSources(t *testing.T) {
	if m := NodeMessage(proof.Message{Index: 9, GroupIndex: 4}); m.Index != 4 {
		t.Errorf("the index is %d", m.Index)
	}
}

func TestBinaryPages(t *testing.T) {
	stream := encodePages(BinaryPages(), samplePages())
	if got, err := decodePages(iotest.OneByteReader(bytes.NewReader(stream))); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, samplePages()) {
		t.Errorf("decoded %+v, %v", got, err)
	}
	for size := range stream {
		if _, err := decodePages(bytes.NewReader(stream[:size])); !errors.Is(err, ErrCut) {
			t.Fatalf("the first %d bytes gave %v", size, err)
		}
	}
	failure, _ := api.NewFailure(node.ErrLeft)
	if _, err := decodePages(bytes.NewReader(BinaryPages().Pages.Failure(nil, failure))); !errors.Is(err, node.ErrLeft) {
		t.Errorf("a failure gave %v", err)
	}
	for _, bad := range []string{
		"G\x00\x00\x00\x02{}", "B\x00\x00\x00\x01\x05", "O\x00\x00\x00\x00", "F\x00\x00\x00\x00", "M\x00\x00\x00\x00", "S\x00\x01\x00\x00",
		"B\x00\x00\x00\x00B\x00\x00\x00\x00", string(appendRecord(nil, kindStart, make([]byte, 9<<17))),
	} {
		if _, err := decodePages(strings.NewReader(bad)); !errors.Is(err, ErrBadRecord) {
			t.Errorf("%.40q gave %v", bad, err)
		}
	}
}

func TestAPagesChainIsBounded(t *testing.T) {
	epoch := appendJSON(nil, samplePages()[0].Chain[0])
	record := appendRecord(nil, kindEpoch, append(epoch, bytes.Repeat([]byte(" "), maxEncodedChain/8-len(epoch))...))
	for count, want := range map[int]error{8: io.EOF, 9: ErrHugePage} {
		stream := append(BinaryPages().Pages.End(bytes.Repeat(record, count), ""), endRecord...)
		if _, err := decodePages(bytes.NewReader(stream)); !errors.Is(err, want) {
			t.Errorf("%d epochs gave %v", count, err)
		}
	}
}

func TestJSONPagesAreWhatPackageProofReads(t *testing.T) {
	for prefix, e := range map[string]Encoding{"": JSONPages(new(JSONEncoder)), "data: ": EventPages(&JSONEncoder{Base64: true}, "group")} {
		var got []proof.Page
		for line := range strings.Lines(string(encodePages(e, samplePages()))) {
			if line, found := strings.CutPrefix(line, prefix); found && line != "\n" {
				got = append(got, proof.Page{})
				if err := json.Unmarshal([]byte(line), &got[len(got)-1]); err != nil {
					t.Fatalf("%s: %v", line, err)
				}
			}
		}
		if got, want := appendJSON(nil, got), appendJSON(nil, samplePages()); !bytes.Equal(got, want) {
			t.Errorf("%s gave\n%s\nwant\n%s", e.ContentType, got, want)
		}
	}
}

func TestFindSender(t *testing.T) {
	first, second, bob := notary.Identity("1").ID(), notary.Identity("2").ID(), notary.Identity("3").ID()
	var epochs []node.Epoch
	if err := json.Unmarshal([]byte(`[{"members":[{"name":"ann","id":"`+first.String()+`"},{"name":"bob","id":"`+bob.String()+`"}]},
		{"members":[{"name":"ann","id":"`+second.String()+`"},{"name":"bob","id":"`+bob.String()+`"}]}]`), &epochs); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]error{"Bob": nil, bob.String(): nil, "ann": api.ErrBadRequest, "cy": api.ErrNotFound} {
		if id, err := FindSender(epochs, text); !errors.Is(err, want) || (id == bob) != (want == nil) {
			t.Errorf("%s gave %v, %v", text, id, err)
		}
	}
}

func FuzzDecodePages(f *testing.F) {
	f.Add(encodePages(BinaryPages(), samplePages()))
	f.Fuzz(func(t *testing.T, data []byte) {
		whole, _ := decodePages(bytes.NewReader(data))
		halves, _ := decodePages(iotest.HalfReader(bytes.NewReader(data)))
		if !reflect.DeepEqual(whole, halves) {
			t.Fatalf("%q decodes as %v or %v, depending on the reads", data, whole, halves)
		}
		if again, err := decodePages(bytes.NewReader(encodePages(BinaryPages(), whole))); len(again) != len(whole) || !errors.Is(err, io.EOF) {
			t.Fatalf("%d pages came back as %d, with %v", len(whole), len(again), err)
		}
	})
}
