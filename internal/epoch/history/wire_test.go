package history

import (
	"bytes"
	"testing"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
)

// Whatever decodes must encode to the same bytes.

func FuzzRequests(f *testing.F) {
	f.Add([]byte{2, 0xac, 2, 64})
	f.Add([]byte{2, 0x81, 0, 64})
	f.Fuzz(func(t *testing.T, data []byte) {
		if requests, err := decodeRequests(data); err == nil && !bytes.Equal(encodeRequests(requests), data) {
			t.Errorf("%x is a second encoding of %v", data, requests)
		}
	})
}

func FuzzLocations(f *testing.F) {
	f.Add([]byte{2, 0, 7, 3, 1, 0xac, 2})
	f.Add([]byte{2, 0x80, 0, 7})
	f.Fuzz(func(t *testing.T, data []byte) {
		if locations, err := decodeLocations(data); err == nil && !bytes.Equal(encodeLocations(locations), data) {
			t.Errorf("%x is a second encoding of %v", data, locations)
		}
	})
}

func FuzzPage(f *testing.F) {
	f.Add([]byte{0, 0, 0, 1, 9})
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Add(append([]byte{0, 0, 0, 70, 0, 1, 2, 3, 4, 5}, make([]byte, 64)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		page, err := readPage(r, merge.Request{Limit: 3})
		if err == nil && !bytes.Equal(encodePage(page), data[4:len(data)-r.Len()]) {
			t.Errorf("%x is a second encoding of %v", data, page)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	for _, seed := range [][]byte{{0, 0, 0, 0}, {0, 0, 0, 1}, {0, 0, 0, 2, 7, 7}, {0xff, 0xff, 0xff, 0xff}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		a, err := readAnswer(r)
		if err != nil {
			return
		}
		var again bytes.Buffer
		check(t, writeAnswer(&again, a))
		if !bytes.Equal(again.Bytes(), data[:len(data)-r.Len()]) {
			t.Errorf("%x is a second encoding of %v", data, a)
		}
	})
}
