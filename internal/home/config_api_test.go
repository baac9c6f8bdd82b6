package home

import (
	"path/filepath"
	"reflect"
	"testing"
)

func TestOriginsAreSpeltAsBrowsersSendThem(t *testing.T) {
	for text, want := range map[string]string{
		" HTTPS://App.Example.org/ ": "https://app.example.org",
		"https://a.example:443":      "https://a.example",
		"http://a.example:443":       "http://a.example:443",
		"http://[::1]:80":            "http://[::1]",
		"http://[::1]":               "http://[::1]",
		"http://localhost:08000":     "http://localhost:8000",
		"tauri://localhost":          "tauri://localhost",
		"*":                          "*",
	} {
		if got, err := ParseOrigin(text); got != want || err != nil {
			t.Errorf("ParseOrigin(%q) = %q, %v", text, got, err)
		}
	}
	for text, says := range map[string]string{
		"": "not an origin", "a.example": "not an origin", "localhost:8000": "not an origin", "https://a.example/chat": "no path",
		"https://me@a.example": "not an origin", "https://a.example?": "not an origin", "https://a.example:99999": "not an origin",
		"https://a.example,b.example": "not an origin", "https://*.example": "a pattern", "null": "any site", "https://bücher.example": "xn--",
	} {
		wantError(t, errorOf(ParseOrigin(text)), says)
	}
}

func TestAPISettings(t *testing.T) {
	key := filepath.Join(t.TempDir(), "key.pem")
	c := must(parseConfig([]byte("api = ':8470'\napi_cert = 'cert.pem'\napi_key = '" + key + "'\napi_plain_http = true\napi_origins = 'https://A.example/'")))
	want := API{Addr: ":8470", CertFile: filepath.Join("home", "cert.pem"), KeyFile: key, PlainHTTP: true, Origins: []string{"https://a.example"}}
	if got := c.API.Within("home"); !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v", got)
	}
	if again := must(parseConfig(c.marshal())); !reflect.DeepEqual(again, c) {
		t.Errorf("%+v came back as %+v", c, again)
	}
	wantError(t, errorOf(parseConfig([]byte("api = '8470'"))), "api:", "HOST:PORT")
	wantError(t, errorOf(parseConfig([]byte("api_origins = ['*', 'x']"))), "api_origins, entry 2")
}
