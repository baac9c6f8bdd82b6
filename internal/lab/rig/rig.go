//go:build unix

// Package rig runs members as real processes on loopback, for the tools that maltreat
// and measure them. It keeps no list of them: each function takes those it is to act on.
package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/bcrb-net/bcrb/node/client"
)

// A Member is one home. One goroutine at a time may start and stop it.
type Member struct {
	*client.Client
	Name, Home string
	Binary     string   // what its next start runs
	Flags      []string // for run
	// Port is the member's in the group file. Spare is another that was free.
	// New or FindPorts sets them.
	Port, Spare int

	fail    func(error)
	process *process // nil while it is down
}

// New has the binary write the homes of a group under dir, so that they are in its
// own format, and adopts them.
func New(ctx context.Context, binary, dir string, size int, fail func(error)) ([]*Member, error) {
	base, err := freePorts(2 * size)
	if err != nil {
		return nil, err
	}
	testnet := exec.CommandContext(ctx, binary, "testnet", "--dir", dir, "--nodes", strconv.Itoa(size), "--base-port", strconv.Itoa(base))
	if _, err := Output(testnet); err != nil {
		return nil, err
	}
	members := make([]*Member, size)
	for i := range members {
		m := Adopt(binary, filepath.Join(dir, fmt.Sprint("node", i+1)), fail)
		m.Port, m.Spare = base+i, base+size+i
		members[i] = m
	}
	return members, nil
}

// Adopt returns the member of a home that is named after it, and starts nothing.
// If its process ends without being told to, that is reported to fail.
func Adopt(binary, home string, fail func(error)) *Member {
	return &Member{Client: client.New(home), Name: filepath.Base(home), Home: home, Binary: binary, fail: fail}
}

// FindPorts is for an adopted member. The ports of one that is down count as free.
func (m *Member) FindPorts() (err error) {
	m.Port, err = freePorts(2)
	m.Spare = m.Port + 1
	return err
}

// freePorts stays below the range that systems hand out, where another program
// could be given a member's port while the member is down.
func freePorts(count int) (base int, err error) {
	for range 100 {
		base, err = 20000+rand.N(10000), nil
		for port := base; port < base+count && err == nil; port++ {
			var l net.Listener
			l, err = net.Listen("tcp", Addr(port))
			if err == nil {
				err = l.Close()
			}
		}
		if err == nil {
			break
		}
	}
	return base, err
}

// Addr returns a port's address on loopback.
func Addr(port int) string { return fmt.Sprint("127.0.0.1:", port) }
