package server

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

var releasedSpec = flag.String("released", "", "a release's openapi.yaml, all of which TestOpenAPIKeepsWhatWasReleased must find in ours")

// offers lists everything in an OpenAPI description that a client can rely on, one line for each item.
func offers(spec *openapi3.T) (lines []string) {
	for path, item := range spec.Paths.Map() {
		for method, operation := range item.Operations() {
			route := method + " " + path
			var required []string
			for _, p := range slices.Concat(item.Parameters, operation.Parameters) {
				lines = append(lines, schemaOffers(fmt.Sprint(route, " takes ", p.Value.In, " ", p.Value.Name), p.Value.Schema)...)
				if p.Value.Required {
					required = append(required, p.Value.Name)
				}
			}
			slices.Sort(required)
			lines = append(lines, fmt.Sprint(route, " needs only ", required))
			if operation.RequestBody != nil {
				lines = append(lines, contentOffers(route+" takes", operation.RequestBody.Value.Content)...)
			}
			for status, response := range operation.Responses.Map() {
				answer := route + " answers " + status
				lines = append(append(lines, answer), contentOffers(answer, response.Value.Content)...)
				for name := range response.Value.Headers {
					lines = append(lines, answer+" with header "+name)
				}
			}
		}
	}
	return lines
}

func contentOffers(where string, content openapi3.Content) (lines []string) {
	for kind, media := range content {
		lines = append(lines, schemaOffers(where+" "+kind, media.Schema)...)
	}
	return lines
}

func schemaOffers(where string, ref *openapi3.SchemaRef) []string {
	lines := []string{where}
	if ref == nil {
		return lines
	}
	s := ref.Value
	for _, kind := range s.Type.Slice() {
		lines = append(lines, where+" as "+kind)
	}
	for _, value := range s.Enum {
		lines = append(lines, fmt.Sprint(where, " = ", value))
	}
	for name, field := range s.Properties {
		lines = append(lines, schemaOffers(where+" ."+name, field)...)
	}
	for _, part := range slices.Concat(s.AllOf, s.AnyOf, s.OneOf, openapi3.SchemaRefs{s.Items}) {
		lines = append(lines, schemaOffers(where, part)...)
	}
	return lines
}

func lost(released, ours *openapi3.T) []string {
	kept := offers(ours)
	return slices.DeleteFunc(offers(released), func(line string) bool { return slices.Contains(kept, line) })
}

// The other tests check the server against openapi.yaml. This test checks that openapi.yaml still has
// everything that a release's version had. scripts/api-test.sh runs it for each release.
func TestOpenAPIKeepsWhatWasReleased(t *testing.T) {
	ours := loadSpec(t)
	if *releasedSpec != "" {
		if gone := lost(must(openapi3.NewLoader().LoadFromFile(*releasedSpec)), ours); len(gone) > 0 {
			t.Errorf("these are gone:\n%s", strings.Join(gone, "\n"))
		}
		return
	}
	cut := must(openapi3.NewLoader().LoadFromFile("../../docs/openapi.yaml"))
	delete(cut.Components.Schemas["Status"].Value.Properties, "quorum")
	cut.Paths.Delete("/v1/epochs")
	gone := strings.Join(lost(ours, cut), "\n")
	if !strings.Contains(gone, ".quorum") || !strings.Contains(gone, "GET /v1/epochs") {
		t.Errorf("a lost field or route goes unnoticed among %q", gone)
	}
}
