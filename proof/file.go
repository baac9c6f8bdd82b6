package proof

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

const (
	// fileVersion is the value of a proof file's field "proof".
	fileVersion = 1
	// MaxFileSize is the size of the largest proof file. The largest message takes up to 24 MiB as JSON.
	MaxFileSize = 64 << 20
)

type proofJSON struct {
	Version   uint64      `json:"proof"`
	Message   messageJSON `json:"message"`
	Statement string      `json:"statement"`
	Chain     []epochJSON `json:"chain"`
}

// Marshal returns the proof file. It is indented JSON in plain ASCII, so it is safe to print and to mail.
func (p *Proof) Marshal() []byte {
	j := proofJSON{Version: fileVersion, Message: p.Message.toJSON(), Statement: p.Statement, Chain: []epochJSON{}}
	for _, e := range p.Chain {
		j.Chain = append(j.Chain, e.toJSON())
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(j) // strings and integers cannot fail
	file := make([]byte, 0, text.Len())
	for _, r := range text.String() {
		if r <= '~' {
			file = append(file, byte(r))
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			file = fmt.Appendf(file, `\u%04x`, unit)
		}
	}
	return file
}

// MarshalJSON is [Proof.Marshal].
func (p Proof) MarshalJSON() ([]byte, error) { return p.Marshal(), nil }

// Parse reads a proof file, and checks only its form. The file may have been indented anew or saved as UTF-16.
// It may not have a field that [Proof.Verify] would not check.
func Parse(file []byte) (*Proof, error) {
	if len(file) > MaxFileSize {
		return nil, fmt.Errorf("not a proof: it is larger than %d MiB", MaxFileSize>>20)
	}
	if !json.Valid(file) {
		if text, err := textfile.Decode(file); err == nil {
			file = []byte(text)
		}
	}
	p := new(Proof)
	if err := p.UnmarshalJSON(file); err != nil {
		return nil, err
	}
	return p, nil
}

// UnmarshalJSON is like [Parse], for JSON in UTF-8.
func (p *Proof) UnmarshalJSON(data []byte) error {
	var head struct {
		Version uint64 `json:"proof"`
	}
	err := json.Unmarshal(data, &head)
	switch {
	case err == nil && head.Version > fileVersion:
		return fmt.Errorf("the proof was %w; upgrade", textfile.ErrNewerVersion)
	case err == nil && head.Version == 0:
		err = errors.New(`it has no field "proof"`)
	case err == nil:
		err = p.decode(data)
	}
	if err != nil {
		return fmt.Errorf("not a proof, or a damaged one: %w", err)
	}
	return nil
}

func (p *Proof) decode(data []byte) error {
	var j proofJSON
	if err := decodeStrictly(data, &j); err != nil {
		return err
	}
	message, err := j.Message.parse()
	if err != nil {
		return err
	}
	chain, err := convert(j.Chain, epochJSON.parse)
	if err != nil {
		return err
	}
	*p = Proof{Message: message, Statement: j.Statement, Chain: chain}
	return nil
}

// convert applies parse to each element of a list.
func convert[J, T any](list []J, parse func(J) (T, error)) (parsed []T, err error) {
	for _, j := range list {
		value, err := parse(j)
		if err != nil {
			return nil, err
		}
		parsed = append(parsed, value)
	}
	return parsed, nil
}

// decodeStrictly is like json.Unmarshal, but refuses any text that it would pass over. People and programs read a
// file after it has been verified, and would take that text for proven.
func decodeStrictly[J proofJSON | pageJSON](data []byte, j *J) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(j); err != nil {
		return err
	}
	if len(bytes.Trim(data[decoder.InputOffset():], " \t\r\n")) > 0 {
		return errors.New("it has text after its end")
	}
	return checkPlainJSON(json.NewDecoder(bytes.NewReader(data)))
}

// checkPlainJSON reads one value, and refuses what parsers of JSON read differently. For example, encoding/json
// takes "TEXT" for "text", and keeps the last of two. A file with both could verify here, and show another text
// to a person or to the next program.
func checkPlainJSON(d *json.Decoder) error {
	token, err := d.Token()
	if err != nil {
		return err
	}
	if token == nil {
		return errors.New("it has a null")
	}
	opening, nested := token.(json.Delim)
	if !nested {
		return nil
	}
	for seen := map[string]bool{}; d.More(); {
		if opening == '{' {
			token, _ := d.Token()
			key, _ := token.(string)
			_, isSender := signed.ParsePeer(key) // as in a page's start
			if seen[key] || strings.Trim(key, "abcdefghijklmnopqrstuvwxyz_") != "" && !isSender {
				return fmt.Errorf("the field %.64q is repeated, or not in lower case", key)
			}
			seen[key] = true
		}
		if err := checkPlainJSON(d); err != nil {
			return err
		}
	}
	_, err = d.Token() // the closing bracket
	return err
}
