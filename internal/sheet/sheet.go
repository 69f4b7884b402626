// Package sheet writes CSV that Excel opens with its letters intact, and in which no cell runs as a formula.
package sheet

import (
	"cmp"
	"encoding/csv"
	"io"
	"regexp"
)

// formulaStart looks after semicolons too, where some locales of Excel split a line.
var formulaStart = regexp.MustCompile(`(^|[;\t\r\n])([\s"]*[-=+@＝＋－＠])`)

// Text returns a cell's text with an apostrophe before whatever could start a formula.
func Text(cell string) string { return formulaStart.ReplaceAllString(cell, "$1'$2") }

// Writer writes one sheet.
type Writer struct {
	csv *csv.Writer
}

// New writes the byte-order mark, by which Excel knows UTF-8, and the header.
func New(out io.Writer, header ...string) (Writer, error) {
	writer := Writer{csv.NewWriter(out)}
	writer.csv.UseCRLF = true
	_, err := io.WriteString(out, "\ufeff")
	writer.Add(header...)
	return writer, cmp.Or(err, writer.Flush())
}

// Add writes a row. Flush reports any error.
func (w Writer) Add(cells ...string) {
	texts := make([]string, len(cells))
	for index, cell := range cells {
		texts[index] = Text(cell)
	}
	_ = w.csv.Write(texts)
}

// Flush writes what is buffered.
func (w Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}
