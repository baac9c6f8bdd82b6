package server

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func loadSpec(t *testing.T) *openapi3.T {
	t.Parallel()
	spec := must(openapi3.NewLoader().LoadFromFile("../../docs/openapi.yaml"))
	must(0, spec.Validate(t.Context()))
	return spec
}

func sameSet(t *testing.T, what string, described, actual []string) {
	t.Helper()
	set := func(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
	if !slices.Equal(set(described), set(actual)) {
		t.Errorf("%s: openapi.yaml has %q, and the server %q", what, set(described), set(actual))
	}
}

func keysOf[V any](m map[string]V) []string { return slices.Collect(maps.Keys(m)) }

func textsOf[T any](values []T) (texts []string) {
	for _, value := range values {
		texts = append(texts, fmt.Sprint(value))
	}
	return texts
}

// The test learns the server's paths, methods, parameters and formats from its error messages, which list
// them.
func TestOpenAPIHasTheServersRoutes(t *testing.T) {
	spec, s := loadSpec(t), readyServer(t)
	listed := func(method, target, lead string) []string {
		var f api.Failure
		_, body := s.text(method, target, "")
		_ = json.Unmarshal([]byte(body), &f) // a success lists nothing
		_, list, _ := strings.Cut(f.Message, lead)
		return strings.Fields(strings.NewReplacer(",", "", " and ", " ", " or ", " ").Replace(list))
	}
	sameSet(t, "paths", keysOf(spec.Paths.Map()), listed("GET", "/", "the paths are"))
	requestHeaders := map[string][]string{"publish": {api.HeaderKey}, "publishBatch": {api.HeaderKey}, "read": {api.HeaderLastEvent}}
	for path, item := range spec.Paths.Map() {
		sameSet(t, path, keysOf(item.Operations()), listed("PATCH", path, " takes"))
		for method, op := range item.Operations() {
			route, in := method+" "+path, map[string][]string{}
			for _, p := range op.Parameters {
				in[p.Value.In] = append(in[p.Value.In], p.Value.Name)
			}
			sameSet(t, route+" parameters", in["query"], listed(method, path+"?unknown=1", "this request takes"))
			sameSet(t, route+" headers", in["header"], requestHeaders[op.OperationID])
			right, served := rightsNeeded[route]
			if !served {
				right = "owner"
			}
			sameSet(t, route+" right", []string{fmt.Sprint(op.Extensions["x-right"])}, []string{cmp.Or(string(right), "any")})
			for status, r := range op.Responses.Map() {
				if status != "200" && fmt.Sprint(r.Value.Extensions["x-status"]) != status {
					t.Errorf("%s has %s under %s", route, r.Ref, status)
				}
			}
		}
	}
	read := spec.Paths.Value("/v1/messages").Get
	sameSet(t, "formats", textsOf(read.Parameters.GetByInAndName("query", "format").Schema.Value.Enum), listed("GET", "/v1/messages?format=x", "; give"))
	sameSet(t, "stream headers", keysOf(read.Responses.Status(http.StatusOK).Value.Headers), regexp.MustCompile(`Bcrb-\w+`).FindAllString(exposedHeaders, -1))
	sameSet(t, "secret", []string{spec.Components.SecuritySchemes["accessToken"].Value.Name}, []string{secretParam})
}

func TestOpenAPIHasTheServersErrors(t *testing.T) {
	spec := loadSpec(t)
	codes, pairs := []string{api.CodeFailed}, []string{"500 " + api.CodeFailed}
	for _, kind := range api.ErrorKinds {
		codes, pairs = append(codes, kind.Code), append(pairs, fmt.Sprint(kind.Status, " ", kind.Code))
	}
	var described []string
	for _, r := range spec.Components.Responses {
		for _, code := range r.Value.Extensions["x-codes"].([]any) {
			described = append(described, fmt.Sprint(r.Value.Extensions["x-status"], " ", code))
		}
	}
	sameSet(t, "statuses", described, pairs)
	sameSet(t, "codes", textsOf(spec.Components.Schemas["Error"].Value.Properties["code"].Value.Enum), codes)
}

// The test compares the Go types and not real answers, so it also covers the fields that only rare states
// fill in.
func TestOpenAPIHasTheServersFields(t *testing.T) {
	schemas := loadSpec(t).Components.Schemas
	for name, kind := range map[string]reflect.Type{
		"Error": reflect.TypeFor[api.Failure](), "Receipt": reflect.TypeFor[api.Receipt](), "Status": reflect.TypeFor[api.Report](),
		"Epochs": reflect.TypeFor[api.EpochsAnswer](), "Successor": reflect.TypeFor[api.SuccessorAnswer](), "Change": reflect.TypeFor[api.ChangeRequest](),
	} {
		sameShape(t, name, schemas[name].Value, kind)
	}
}

func sameShape(t *testing.T, name string, schema *openapi3.Schema, kind reflect.Type) {
	if kind.Kind() == reflect.Pointer {
		kind = kind.Elem()
	}
	want := map[reflect.Kind]string{
		reflect.Struct: "object", reflect.Slice: "array", reflect.String: "string", reflect.Bool: "boolean",
		reflect.Int: "integer", reflect.Int64: "integer", reflect.Uint64: "integer",
	}[kind.Kind()]
	if kind == reflect.TypeFor[time.Time]() {
		want = "string"
	}
	switch {
	case !schema.Type.Is(want):
		t.Errorf("%s: openapi.yaml has %v, and the server %s", name, schema.Type, kind)
	case want == "array":
		sameShape(t, name, schema.Items.Value, kind.Elem())
	case want == "object":
		var all, always []string
		for _, field := range reflect.VisibleFields(kind) {
			key, option, _ := strings.Cut(field.Tag.Get("json"), ",")
			if field.Anonymous {
				continue
			}
			if all = append(all, key); option == "" && name != "Change" { // a request may leave out anything
				always = append(always, key)
			}
			if property := schema.Properties[key]; property != nil {
				sameShape(t, name+"."+key, property.Value, field.Type)
			}
		}
		sameSet(t, name, keysOf(schema.Properties), all)
		sameSet(t, name+" required", schema.Required, always)
	}
}

// A specCheck checks real requests and answers against the OpenAPI description.
type specCheck struct {
	t         *testing.T
	spec      *openapi3.T
	succeeded []string            // the IDs of the operations that have succeeded
	fields    map[string][]string // for each schema, the fields seen in the lines of streams
}

func (s *specCheck) check(resp *http.Response, status int) (body string) {
	s.t.Helper()
	defer resp.Body.Close()
	r, body := resp.Request, string(must(io.ReadAll(resp.Body)))
	item := s.spec.Paths.Value(r.URL.Path)
	route := &routers.Route{Spec: s.spec, PathItem: item, Operation: item.GetOperation(r.Method), Method: r.Method}
	kind := resp.Header.Get("Content-Type")
	options := &openapi3filter.Options{
		IncludeResponseStatus: true, ExcludeResponseBody: kind != "application/json", ExcludeRequestBody: true,
		SkipSettingDefaults: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc,
	}
	request := &openapi3filter.RequestValidationInput{Request: r, Route: route, Options: options}
	response := &openapi3filter.ResponseValidationInput{RequestValidationInput: request, Status: resp.StatusCode, Header: resp.Header, Options: options}
	err := openapi3filter.ValidateResponse(r.Context(), response.SetBodyBytes([]byte(body)))
	if err == nil && status == http.StatusOK {
		s.succeeded = append(s.succeeded, route.Operation.OperationID)
		err = openapi3filter.ValidateRequest(r.Context(), request)
	}
	if err != nil || resp.StatusCode != status {
		s.t.Fatalf("%s %s gave %d, want %d: %v\n%s", r.Method, r.URL, resp.StatusCode, status, err, body)
	}
	described := route.Operation.Responses.Status(status).Value
	for name := range resp.Header {
		if strings.HasPrefix(name, "Bcrb-") && described.Headers[name] == nil {
			s.t.Errorf("%s has the header %s", r.URL, name)
		}
	}
	if described.Content[kind] == nil {
		s.t.Fatalf("%s has the type %s", r.URL, kind)
	}
	for line := range strings.Lines(body) {
		if data, isEvent := strings.CutPrefix(line, "data: "); isEvent || kind == "application/x-ndjson" {
			s.checkLine(described.Content["application/x-ndjson"].Schema.Value, data)
		}
	}
	return body
}

func (s *specCheck) checkLine(schema *openapi3.Schema, line string) {
	var fields map[string]any
	if err := cmp.Or(json.Unmarshal([]byte(line), &fields), schema.VisitJSON(fields)); err != nil {
		s.t.Fatalf("%s: %v", line, err)
	}
	name := map[bool]string{true: "Checkpoint", false: "Message"}[fields["index"] == nil]
	if fields["chain"] != nil {
		name = "Page"
		for _, m := range fields["messages"].([]any) {
			s.fields["Message"] = append(s.fields["Message"], keysOf(m.(map[string]any))...)
		}
	}
	s.fields[name] = append(s.fields[name], keysOf(fields)...)
}

//nolint:bodyclose // check closes each
func TestRealAnswersFitOpenAPI(t *testing.T) {
	s := &specCheck{t: t, spec: loadSpec(t), fields: map[string][]string{}}
	at := readyServer(t).start()

	s.check(at.do("POST", "/v1/messages?topic=a/b&timeout=1m", "text", api.HeaderKey, "k"), 200)
	s.check(at.do("POST", "/v1/batches", "\x00\x00\x00\x01\xff"), 200)
	s.check(at.do("GET", "/v1/delivery?seq=2", ""), 200)
	for _, query := range []string{
		"checkpoints=true&from=1", "base64=true&last=1&topic=a/*&topic=b", "after=" + sampleID + ":1", "format=sse&limit=2&named_events=true",
		"checkpoints=true&group_cursors=true", "format=binary", "format=binary2",
		"pages=true", "pages=true&filtered=true&topic=a/*&trust=" + at.node.Status().Fingerprint,
	} {
		s.check(at.do("GET", "/v1/messages?"+query, ""), 200)
	}
	s.check(at.do("GET", "/v1/proof?sender=node1&seq=1&timeout=1m", ""), 200)
	s.check(at.do("GET", "/v1/proof?sender=nobody&seq=1", ""), 404)
	s.check(at.do("POST", "/v1/messages", "other", api.HeaderKey, "k"), 422)
	s.check(at.do("POST", "/v1/batches", strings.Repeat("\x00", 4*(node.MaxBatchMessages+1))), 413)
	s.check(at.do("GET", "/v1/messages?last=x", ""), 400)
	s.check(at.do("GET", "/v1/delivery?seq=9&timeout=1ms", ""), 503)
	s.check(at.do("POST", "/v1/successors", `{"remove":["nobody"]}`), 422)

	var next api.SuccessorAnswer
	must(0, json.Unmarshal([]byte(s.check(at.do("POST", "/v1/successors", `{"order":"total"}`), 200)), &next))
	s.check(at.do("DELETE", "/v1/approval", ""), 200)
	s.check(at.do("POST", "/v1/approval", next.File), 200)
	s.check(at.do("GET", "/v1/status", ""), 200)
	s.check(at.do("GET", "/v1/proposal?fingerprint="+next.Fingerprint, ""), 200)
	s.check(at.do("POST", "/v1/copying?without=dave", ""), 200)
	s.check(at.do("POST", "/v1/outcome", next.File), 200)
	s.check(at.do("GET", "/v1/epochs", ""), 200)
	s.check(at.do("GET", "/v1/proof?sender=node1&seq=2", ""), 200)
	s.check(at.do("POST", "/v1/messages?timeout=1m", "in a total order"), 200)
	s.check(at.do("GET", "/v1/delivery?seq=3", ""), 200)
	s.check(at.do("GET", "/v1/messages?pages=true&last=1", ""), 200)

	// Check each operation's answer to a client with no token, and to one that may only read while the node
	// is still joining.
	url, secret := "http://"+at.addr, at.token("reader", home.Read)
	(&Standby{Server: at.server}).SetJoinProgress(node.JoinProgress{Members: 1})
	var operations []string
	for path, item := range s.spec.Paths.Map() {
		for method, op := range item.Operations() {
			operations = append(operations, op.OperationID)
			r := must(http.NewRequestWithContext(testContext(t), method, url+path, nil))
			if r.Close = true; path == api.PathProof {
				r.URL.RawQuery = "sender=node1&seq=1"
			}
			s.check(must(http.DefaultClient.Do(r)), 401)
			r.Header.Set("Authorization", "Bearer "+secret)
			s.check(must(http.DefaultClient.Do(r)), cmp.Or(map[any]int{"any": 200, "read": 503}[op.Extensions["x-right"]], 403))
		}
	}
	sameSet(t, "operations", operations, s.succeeded)
	s.checkLine(s.spec.Components.Schemas["Checkpoint"].Value, string(new(msgstream.JSONEncoder).AppendCheckpoint(nil, node.Place{Next: 2, Pruned: 1})))
	for _, name := range []string{"Message", "Checkpoint", "Page"} {
		sameSet(t, name, keysOf(s.spec.Components.Schemas[name].Value.Properties), s.fields[name])
	}
}
