// Package textfile reads text files however they were saved: UTF-8 or UTF-16,
// with or without a byte-order mark, with any style of line ending. Every file
// that an administrator hands to idbridge is read through it.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// MaxBytes is the size of the largest file that Read accepts.
const MaxBytes = 4 << 20

// Read returns a small file as UTF-8 with "\n" line endings.
func Read(path string) (string, error) {
	file, err := os.Open(path) //nolint:gosec // reading the named file is the point
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()

	data, err := io.ReadAll(io.LimitReader(NewReader(file), MaxBytes+1))
	if err != nil {
		return "", err
	}
	if len(data) > MaxBytes {
		return "", fmt.Errorf("%s is larger than the limit of %d MiB", path, MaxBytes>>20)
	}
	text := string(data)
	for index, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("%s: line %d: the text is not UTF-8 or UTF-16; save the file as UTF-8", path, index+1)
		}
	}
	return text, nil
}

// NewReader converts a stream to UTF-8 with "\n" line endings. Bytes that are
// not valid UTF-8 pass through, so that the caller can name their line.
func NewReader(source io.Reader) io.Reader {
	buffered := bufio.NewReader(source)
	head, _ := buffered.Peek(4) // a read error comes back on the next Read
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }

	var decoder transform.Transformer = transform.Nop
	switch {
	case starts("\xef\xbb\xbf"):
		_, _ = buffered.Discard(3)
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		decoder = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder()
	// Our formats start with ASCII, so a zero byte gives away UTF-16 without a mark.
	case starts("\xff\xfe"), len(head) > 1 && head[0] != 0 && head[1] == 0:
		decoder = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder()
	case starts("\xfe\xff"), len(head) > 1 && head[0] == 0:
		decoder = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder()
	}
	return &newlineReader{source: transform.NewReader(buffered, decoder)}
}

// newlineReader turns "\r", "\r\n" and "\r\r\n" into "\n". The last is what a
// text-mode copy makes of a Windows file.
type newlineReader struct {
	source io.Reader
	buffer [4096]byte
	ready  bytes.Buffer
	// returns counts the "\r" bytes whose meaning depends on what follows.
	returns int
	err     error
}

// Read fills the buffer if it can. A bufio.Scanner searches a line from its
// start after each read, so short reads would make a long line take minutes.
func (r *newlineReader) Read(into []byte) (filled int, err error) {
	for filled < len(into) && (r.ready.Len() > 0 || r.err == nil) {
		if r.ready.Len() == 0 {
			r.convert()
		}
		filled += copy(into[filled:], r.ready.Next(len(into)-filled))
	}
	if filled == 0 {
		return 0, r.err
	}
	return filled, nil
}

func (r *newlineReader) convert() {
	var count int
	count, r.err = r.source.Read(r.buffer[:])
	for _, char := range r.buffer[:count] {
		switch char {
		case '\r':
			r.returns++
			continue
		case '\n':
			r.returns = 0
		}
		r.flushReturns()
		r.ready.WriteByte(char)
	}
	if r.err != nil {
		r.flushReturns()
	}
}

func (r *newlineReader) flushReturns() {
	for ; r.returns > 0; r.returns-- {
		r.ready.WriteByte('\n')
	}
}
