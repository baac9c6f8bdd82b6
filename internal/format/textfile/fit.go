package textfile

import (
	"bytes"
	"fmt"
)

// maxAddrLine is several times the length of a relayed address with the longest DNS name.
const maxAddrLine = 2 << 10

// FitAddrs shortens a group file to at most limit bytes by leaving out addresses. The file must be laid out
// as keys.Group.Marshal writes it. Addresses are the only part of the file that can be large, and they are
// not part of the epoch ID, so the result describes the same group.
//
// Each member gets an equal part of the space, and keeps its first addresses that fit in that part. An
// address of more than 2 KiB is always left out.
func FitAddrs(file []byte, limit int) []byte {
	const listStart = "addrs = ["
	isList := func(line []byte) bool { return bytes.HasPrefix(line, []byte(listStart)) }
	isAddr := func(line []byte) bool {
		return bytes.HasPrefix(line, []byte(`  "`)) || bytes.HasPrefix(line, []byte(listStart+`"`)) && bytes.HasSuffix(bytes.TrimSpace(line), []byte(`"]`))
	}
	const emptyList = listStart + "]\n"
	room, lists := limit-len(leftOutNote(len(file))), 0
	for line := range bytes.Lines(file) {
		if isList(line) {
			room, lists = room-len(emptyList), lists+1
		}
		if !isAddr(line) {
			room -= len(line)
		}
	}
	var fitted []byte
	left, leftOut := 0, 0
	for line := range bytes.Lines(file) {
		if isList(line) {
			left = room / lists
		}
		switch {
		case !isAddr(line):
		case len(line) <= min(left, maxAddrLine):
			left -= len(line)
		case isList(line):
			line, leftOut = []byte(emptyList), leftOut+1
		default:
			line, leftOut = nil, leftOut+1
		}
		fitted = append(fitted, line...)
	}
	if leftOut == 0 {
		return file
	}
	return append(fitted, leftOutNote(leftOut)...)
}

func leftOutNote(count int) string {
	return fmt.Sprintf("\n# Addresses that were too long or too many for this file, and are left out: %d.\n", count)
}
