package main

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
)

// A message starts with a header that gives its caller and seq. Its body is derived from the header, so a
// receiver can check every byte without further information. All bytes are printable, so that messages can
// also travel as lines of text.
const (
	headerSize = 8 // each byte carries six bits
	zeros      = '0' * 0x01010101_01010101
	callerBits = 12
	maxCallers = 1 << callerBits
	bodyStarts = 1 << 17 // offsets at which a body can start; so many that compression finds no repeats
)

type header struct {
	caller int
	seq    uint64 // among the caller's messages, from 0
	last   bool   // this is the last message of its call
}

// encode spreads the header's 48 bits over the low six bits of eight bytes.
func (h header) encode() uint64 {
	x := (h.seq<<callerBits | uint64(h.caller)) << 1
	if h.last {
		x |= 1
	}
	x = x&0xffffff | x<<8&0xffffff_0000_0000
	x = x&0x0fff_0000_0fff | x<<4&0x0fff_0000_0fff_0000
	x = x&0x003f_003f_003f_003f | x<<2&0x3f00_3f00_3f00_3f00
	return x + zeros
}

func readHeader(msg []byte) header {
	x := binary.LittleEndian.Uint64(msg) - zeros
	x = x&0x003f_003f_003f_003f | x&0x3f00_3f00_3f00_3f00>>2
	x = x&0x0fff_0000_0fff | x&0x0fff_0000_0fff_0000>>4
	x = x&0xffffff | x&0xffffff_0000_0000>>8
	return header{caller: int(x >> 1 % maxCallers), seq: x >> (callerBits + 1), last: x&1 == 1}
}

// A messageFormat writes and checks the messages of one size.
type messageFormat struct {
	size  int
	noise []byte
}

func newMessageFormat(size int) messageFormat {
	noise := make([]byte, bodyStarts+size)
	for i := range noise {
		noise[i] = '0' + byte(rand.N(64))
	}
	return messageFormat{size, noise}
}

func (f messageFormat) body(h header) []byte {
	start := (h.seq*uint64(f.size+1) + uint64(h.caller)*40503) % bodyStarts
	return f.noise[start:][:f.size-headerSize]
}

func (f messageFormat) write(msg []byte, h header) {
	binary.LittleEndian.PutUint64(msg, h.encode())
	copy(msg[headerSize:], f.body(h))
}

func (f messageFormat) read(msg []byte) (h header, intact bool) {
	if len(msg) != f.size {
		return h, false
	}
	h = readHeader(msg)
	return h, binary.LittleEndian.Uint64(msg) == h.encode() && bytes.Equal(msg[headerSize:], f.body(h))
}
