package history

import (
	"bytes"
	"testing"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
)

// FuzzDecoders gives the same bytes to every decoder. Whatever decodes must encode to those bytes.
func FuzzDecoders(f *testing.F) {
	for _, seed := range [][]byte{
		{2, 0xac, 2, 64}, {2, 0x81, 0, 64}, // requests
		{2, 0, 7, 3, 1, 0xac, 2}, {2, 0x80, 0, 7}, // locations
		{0, 0, 0, 1, 9}, append([]byte{0, 0, 0, 70, 0, 1, 2, 3, 4, 5}, make([]byte, 64)...), // pages
		{0, 0, 0, 0}, {0, 0, 0, 1}, {0, 0, 0, 2, 7, 7}, {0xff, 0xff, 0xff, 0xff}, // answers
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if requests, err := decodeRequests(data); err == nil && !bytes.Equal(encodeRequests(requests), data) {
			t.Errorf("%x is a second encoding of %v", data, requests)
		}
		if locations, err := decodeLocations(data); err == nil && !bytes.Equal(encodeLocations(locations), data) {
			t.Errorf("%x is a second encoding of %v", data, locations)
		}
		r := bytes.NewReader(data)
		if page, err := readPage(r, merge.Request{Limit: 3}); err == nil && !bytes.Equal(encodePage(page), data[4:len(data)-r.Len()]) {
			t.Errorf("%x is a second encoding of %v", data, page)
		}
		r.Reset(data)
		if a, err := readAnswer(r); err == nil {
			var again bytes.Buffer
			check(t, writeAnswer(&again, a))
			if !bytes.Equal(again.Bytes(), data[:len(data)-r.Len()]) {
				t.Errorf("%x is a second encoding of %v", data, a)
			}
		}
	})
}
