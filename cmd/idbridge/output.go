package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/term"
)

func (a *app) printJSON(document any) error {
	a.printed = true
	return encodeJSON(a.stdout, "", document)
}

func encodeJSON(out io.Writer, indent string, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent(indent, "  ")
	return encoder.Encode(value)
}

// printJSONList is printJSON for a document with a list that may be too long for memory.
// The list is empty in the document, under a key of its top level, and each gives its items.
func printJSONList[Item any](a *app, document any, key string, each func(visit func(Item) error) error) error {
	var frame, item bytes.Buffer
	if err := encodeJSON(&frame, "", document); err != nil {
		return err
	}
	a.printed = true
	opening := fmt.Sprintf("\n  %q: [", key)
	head, tail, hasList := strings.Cut(frame.String(), opening)
	if !hasList {
		_, err := frame.WriteTo(a.stdout)
		return err
	}
	out, separator := bufio.NewWriter(a.stdout), ""
	_, _ = out.WriteString(head + opening) // Flush reports the error
	err := each(func(next Item) error {
		const indent = "    "
		item.Reset()
		if err := encodeJSON(&item, indent, next); err != nil {
			return err
		}
		_, err := fmt.Fprintf(out, "%s\n%s%s", separator, indent, bytes.TrimSpace(item.Bytes()))
		separator = ","
		return err
	})
	if err != nil {
		return err // the output stays unfinished, so that nobody takes it for the whole list
	}
	if separator != "" {
		tail = "\n  " + tail
	}
	_, _ = out.WriteString(tail)
	return out.Flush()
}

// print shows a result as JSON, or as lines for people.
func (a *app) print(document any, lines func(printer)) error {
	if a.json {
		return a.printJSON(document)
	}
	out := newPrinter(a.stdout)
	lines(out)
	return out.flush()
}

func isTerminal(writer io.Writer) bool {
	file, ok := writer.(*os.File)
	return ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

// plain spells out whatever a terminal would act on, so that text from a
// directory cannot move the cursor or forge a line.
func plain(text string) string {
	var safe strings.Builder
	for _, char := range text {
		if unicode.IsControl(char) || unicode.Is(unicode.Bidi_Control, char) {
			safe.WriteString(strings.Trim(strconv.QuoteRuneToASCII(char), "'"))
		} else {
			safe.WriteRune(char)
		}
	}
	return safe.String()
}

// style is an ANSI graphic rendition.
type style string

const (
	normal style = ""
	bold   style = "1"
	faint  style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
)

// printer writes lines for people, in colour on a terminal.
type printer struct {
	out    *bufio.Writer
	colour bool
}

func newPrinter(writer io.Writer) printer {
	return printer{out: bufio.NewWriter(writer), colour: isTerminal(writer) && os.Getenv("NO_COLOR") == ""}
}

func (p printer) linef(look style, format string, args ...any) {
	text := plain(fmt.Sprintf(format, args...))
	if p.colour && look != normal {
		text = "\x1b[" + string(look) + "m" + text + "\x1b[0m"
	}
	_, _ = p.out.WriteString(text + "\n") // flush reports the error
}

func (p printer) blank() { p.linef(normal, "") }

func (p printer) flush() error { return p.out.Flush() }
