package yamlconfig

import (
	"regexp"
	"strings"
)

const blanks = " \t\r"

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// ParseEnvironment reads variables as systemd reads an EnvironmentFile. Nothing is expanded. It returns
// an error, which never quotes the file, where systemd would skip an assignment or take the rest of the file as a value.
func ParseEnvironment(path, text string) (map[string]string, error) {
	variables := map[string]string{}
	for rest := text; rest != ""; {
		number := 1 + strings.Count(text[:len(text)-len(rest)], "\n")
		line, after, _ := strings.Cut(rest, "\n")
		name, _, assigns := strings.Cut(line, "=")
		rest, name = rest[min(len(name)+1, len(rest)):], strings.Trim(name, blanks)
		if !assigns || strings.HasPrefix(name, "#") || strings.HasPrefix(name, ";") {
			rest = after
			continue
		}
		if !variableName.MatchString(name) {
			return nil, Errorf(`%s:%d: expected NAME=value, with nothing such as "export" before the name`, path, number)
		}
		var closed bool
		if variables[name], rest, closed = cutValue(rest); !closed {
			return nil, Errorf("%s:%d: the quote in the value of %s is never closed", path, number, name)
		}
	}
	return variables, nil
}

// cutValue reads quoted parts, and then plain text up to the end of the line. A quote within plain text is text.
func cutValue(text string) (value, rest string, closed bool) {
	for {
		var part string
		switch text = strings.TrimLeft(text, blanks); {
		case strings.HasPrefix(text, "'"):
			part, text, closed = strings.Cut(text[1:], "'")
		case strings.HasPrefix(text, `"`):
			part, text, closed = cutEscaped(text[1:], '"')
		default:
			part, text, _ = cutEscaped(text, '\n')
			return value + part, text, true
		}
		if value += part; !closed {
			return "", "", false
		}
	}
}

// cutEscaped reads up to a closing quote, or to the end of the line less the blanks before it.
func cutEscaped(text string, end byte) (value, rest string, closed bool) {
	var read []byte
	kept, quoted := 0, end == '"'
	for ; text != "" && text[0] != end; text = text[1:] {
		char, escaped := text[0], text[0] == '\\'
		switch {
		case !escaped:
		case len(text) == 1:
			continue
		case text[1] == '\n':
			text, kept = text[1:], len(read)
			continue
		case !quoted || strings.IndexByte("\"\\`$", text[1]) >= 0:
			char, text = text[1], text[1:]
		}
		if read = append(read, char); quoted || escaped || strings.IndexByte(blanks, char) < 0 {
			kept = len(read)
		}
	}
	return string(read[:kept]), text[min(1, len(text)):], text != ""
}
