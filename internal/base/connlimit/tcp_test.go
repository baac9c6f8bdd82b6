package connlimit

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"testing"
	"time"
)

func connectTCP(t *testing.T, timeout time.Duration) (server *tcpConn, client net.Conn) {
	t.Helper()
	l, err := ListenTCP("127.0.0.1:0", timeout)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if client, err = net.Dial("tcp", l.Addr().String()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	accepted, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { accepted.Close() })
	return accepted.(*tcpConn), client
}

// A slowPeer accepts one byte of each write and lets the rest time out. After bytesLeft bytes it accepts
// nothing.
type slowPeer struct {
	net.Conn
	bytesLeft int
}

func (p *slowPeer) Write(data []byte) (int, error) {
	n := min(1, p.bytesLeft, len(data))
	if p.bytesLeft -= n; n < len(data) {
		return n, os.ErrDeadlineExceeded
	}
	return n, nil
}

func (*slowPeer) SetWriteDeadline(time.Time) error { return nil }

func TestWriteLastsAsLongAsThePeerTakesSome(t *testing.T) {
	c := &tcpConn{Conn: &slowPeer{bytesLeft: 7}}
	if n, err := c.Write(make([]byte, 5)); n != 5 || err != nil {
		t.Errorf("a slow peer got %d bytes, %v", n, err)
	}
	if n, err := c.Write(make([]byte, 5)); n != 2 || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a peer that stopped got %d bytes, %v", n, err)
	}
}

// The test uses a pipe, because a real socket's kernel could end the wait by itself.
func TestWriteEndsAtTheEarlierOfTimeoutAndDeadline(t *testing.T) {
	for _, bounds := range [][2]time.Duration{{time.Millisecond, time.Hour}, {time.Hour, time.Millisecond}} {
		near, far := net.Pipe()
		stop := time.AfterFunc(time.Minute, func() { far.Close() })
		c := &tcpConn{Conn: near, timeout: bounds[0]}
		_ = c.SetWriteDeadline(time.Now().Add(bounds[1]))
		if _, err := c.Write([]byte("x")); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%v: got %v", bounds, err)
		}
		stop.Stop()
	}
}

func TestHangingUpShowsBehindUnreadData(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux can tell")
	}
	server, client := connectTCP(t, time.Minute)
	c := &Conn{Conn: server}
	if _, err := io.WriteString(client, "unread"); err != nil || c.Gone() {
		t.Fatalf("a client that is there has gone: %v", err)
	}
	client.Close()
	for deadline := time.Now().Add(time.Minute); !c.Gone(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the client never went")
		}
	}
}
