//go:build unix

package main

import (
	"errors"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

func TestStreamGetsNothingThatIsPublishedAfterItsTokenIsRemoved(t *testing.T) {
	c := newCluster(t, 1, "--api", "127.0.0.1:0")
	c.nodes[0].says("ready: 1 of 1")
	url := regexp.MustCompile(`http://\S+`).FindString(c.nodes[0].stderr())
	secret := strings.TrimSpace(c.start(1, nil, "token", "add", "app", "--allow", "read").exits(0))
	client := http.Client{Timeout: patience}
	stream, err := client.Get(url + "/v1/messages?follow=true&access_token=" + secret)
	if err != nil || stream.StatusCode != http.StatusOK {
		t.Fatalf("got %v, %v", stream, err)
	}
	defer stream.Body.Close()

	c.start(1, nil, "token", "remove", "app").exits(0)
	c.start(1, nil, "publish", "--wait", "too late").exits(0)
	if text, err := io.ReadAll(stream.Body); strings.Contains(string(text), "too late") || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("the stream gave %q, %v", text, err)
	}
}
