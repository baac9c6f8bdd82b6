package textfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// ErrNewerVersion reports a file whose format is newer than this release can read.
var ErrNewerVersion = errors.New("written by a newer release of bcrb")

// A Format describes one kind of TOML file.
type Format struct {
	Kind            string // what users call the file, such as "group file"
	Version         int64  // the version that this release reads and writes
	Oldest          int64  // the oldest version that it reads; zero means Version
	VersionOptional bool   // people write the file by hand, and may leave the version out
}

// Parse decodes data into a T, which must be a struct whose fields all have toml tags. It refuses unknown
// keys. It checks the version first, because a newer version would explain the unknown keys. Errors do not
// quote the faulty line, which may hold a secret.
func Parse[T any](data []byte, f Format) (T, error) {
	var out T
	text, err := Decode(data)
	if err != nil {
		return out, err
	}
	text = plainSpaces(text)
	var table map[string]any
	if err := toml.Unmarshal([]byte(text), &table); err != nil {
		return out, syntaxError(err, text)
	}
	if err := f.checkVersion(table); err != nil {
		return out, err
	}
	if err := fillStruct(reflect.ValueOf(&out).Elem(), table); err != nil {
		return out, fmt.Errorf("not a valid %s: %w", f.Kind, err)
	}
	return out, nil
}

// An Amount is a value that may be written as text or as a whole number.
type Amount struct {
	Text  string
	Given bool
}

var (
	outsideValues = regexp.MustCompile(`(?m)^[\w\t\p{Zs}]*(=[\t\p{Zs}]*)?|[\t\p{Zs}]+$`)
	anySpace      = regexp.MustCompile(`\p{Zs}`)
)

// plainSpaces replaces the non-breaking spaces that mail and web pages put around keys and at line ends. It
// leaves the spaces within a value unchanged.
func plainSpaces(text string) string {
	return outsideValues.ReplaceAllStringFunc(text, func(s string) string { return anySpace.ReplaceAllString(s, " ") })
}

func (f Format) checkVersion(table map[string]any) error {
	value, present := table["version"]
	version, _ := value.(int64)
	oldest := cmp.Or(f.Oldest, f.Version)
	switch {
	case !present && f.VersionOptional:
		return nil
	case !present:
		return fmt.Errorf("not a valid %s: it has no version line; check that it is the right file, and whole", f.Kind)
	case version > f.Version:
		return fmt.Errorf("this %s was %w (format version %d; this release reads %d); upgrade bcrb",
			f.Kind, ErrNewerVersion, version, f.Version)
	case version < oldest:
		return fmt.Errorf("not a valid %s: write its version as a plain number, such as: version = %d", f.Kind, oldest)
	}
	return nil
}

// fillStruct sets the fields of out from table. The TOML library could do that, but it ignores the case of
// keys, accepts only one form for each value, and names Go types in its errors.
func fillStruct(out reflect.Value, table map[string]any) error {
	var known []string
	for field := range out.Type().Fields() {
		known = append(known, field.Tag.Get("toml"))
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		i := slices.Index(known, key)
		if i < 0 {
			return fmt.Errorf("unknown key %.24q; remove it or use one of: %s", key, strings.Join(known, ", "))
		}
		if err := fillField(out.Field(i), key, table[key]); err != nil {
			return err
		}
	}
	return nil
}

func fillField(field reflect.Value, key string, value any) error {
	switch target := field.Addr().Interface().(type) {
	case *Amount:
		return fillAmount(target, key, value)
	case *[]string:
		return fillStrings(target, key, value)
	}
	if field.Kind() == reflect.Pointer { // a pointer stays nil if the key is left out
		field.Set(reflect.New(field.Type().Elem()))
		return fillField(field.Elem(), key, value)
	}
	if field.Kind() == reflect.Slice {
		return fillStructs(field, key, value)
	}
	if reflect.TypeOf(value) != field.Type() {
		return fmt.Errorf("%s must be %s", key, kindDescriptions[field.Kind()])
	}
	field.Set(reflect.ValueOf(value))
	return nil
}

func fillAmount(amount *Amount, key string, value any) error {
	switch value.(type) {
	case string, int64:
		*amount = Amount{Text: fmt.Sprint(value), Given: true}
		return nil
	}
	return fmt.Errorf("%s must be a whole number, or text in double quotes", key)
}

// fillStrings fills a list of strings. It accepts a single string as a list of one.
func fillStrings(list *[]string, key string, value any) error {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		s, ok := item.(string)
		if !ok {
			return fmt.Errorf(`%s must be a list of quoted values, as in %[1]s = ["...", "..."]`, key)
		}
		*list = append(*list, s)
	}
	return nil
}

func fillStructs(list reflect.Value, key string, value any) error {
	misplaced := fmt.Errorf("each entry of %s must start with the line [[%[1]s]]", key)
	items, isList := value.([]any)
	if !isList {
		return misplaced
	}
	list.Set(reflect.MakeSlice(list.Type(), len(items), len(items)))
	for i, item := range items {
		table, ok := item.(map[string]any)
		if !ok {
			return misplaced
		}
		if err := fillStruct(list.Index(i), table); err != nil {
			return fmt.Errorf("[[%s]] entry %d: %w", key, i+1, err)
		}
	}
	return nil
}

var kindDescriptions = map[reflect.Kind]string{
	reflect.String: "text in double quotes",
	reflect.Int64:  "a whole number, without quotes",
	reflect.Bool:   "true or false, without quotes",
}

func syntaxError(err error, text string) error {
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	located, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("not valid TOML: %q", cause)
	}
	row, column := located.Position()
	hint := `write each setting once, as key = "value"`
	if lines := strings.Split(text, "\n"); row >= 1 && row <= len(lines) {
		switch line := lines[row-1]; {
		case strings.ContainsAny(line, "“”„‘’"):
			hint = `replace the curly quotes with straight ones (")`
		case strings.ContainsAny(line, "\u00a0\u200b\u202f\u3000"):
			hint = "the line has a non-breaking or invisible space; type it again"
		}
	}
	return fmt.Errorf("line %d, column %d is not valid TOML (%s); %s", row, column, escape(cause), hint)
}

// escape escapes the control characters in a library's error message, so that they cannot reach the terminal.
func escape(s string) string {
	quoted := fmt.Sprintf("%.200q", s)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

// Quote returns valid UTF-8 text as a TOML string.
func Quote(s string) string {
	var b strings.Builder
	b.WriteByte('"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b.WriteByte('\\')
			b.WriteRune(r)
		case r < ' ' || r == 0x7f || r == '\ufffd':
			fmt.Fprintf(&b, `\u%04x`, r)
		default:
			b.WriteRune(r)
		}
	}
	b.WriteByte('"')
	return b.String()
}

// List returns items as a TOML array of strings, one a line if there are several.
func List[T fmt.Stringer](items []T) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = Quote(item.String())
	}
	if len(items) < 2 {
		return "[" + strings.Join(quoted, "") + "]"
	}
	return "[\n  " + strings.Join(quoted, ",\n  ") + ",\n]"
}
