package connlimit

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"
)

// The handler answers /early before the server stops. The request for /late gets the response that is given
// to DismissAll.
func TestAnUploadUnderWayGetsItsAnswerFromAServerThatStops(t *testing.T) {
	const size = 16 << 20 // more than the connection's buffers hold
	for path, want := range map[string]int{"/early": http.StatusForbidden, "/late": http.StatusServiceUnavailable} {
		t.Run(path[1:], func(t *testing.T) {
			t.Parallel()
			inner, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			arrived, stopped := make(chan struct{}), make(chan struct{})
			server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if close(arrived); r.URL.Path == "/late" {
					<-stopped
				}
				w.WriteHeader(http.StatusForbidden)
			})}
			l := New(inner, server, minLimit, nil)
			l.Discard = DiscardLimits{Bytes: 2 * size, Silence: time.Hour, Time: time.Hour, ClosingTime: time.Hour}
			go func() { _ = server.Serve(l) }() // Serve returns at Close
			defer server.Close()
			conn, err := net.Dial("tcp", inner.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()

			fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n", path, size)
			in := bufio.NewReader(conn)
			if <-arrived; path == "/early" {
				_, _ = in.Peek(1) // a failure shows below
			}
			l.DismissAll([]byte("HTTP/1.1 503 Stopping\r\nContent-Length: 0\r\n\r\n"))
			close(stopped)
			if _, err := conn.Write(make([]byte, size)); err != nil {
				t.Fatalf("sending the body: %v", err)
			}
			response, err := http.ReadResponse(in, nil)
			if err != nil || response.StatusCode != want {
				t.Fatalf("got %v, %v", response, err)
			}
			response.Body.Close()
		})
	}
}
