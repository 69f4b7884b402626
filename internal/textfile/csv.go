package textfile

import (
	"cmp"
	"encoding/csv"
	"io"
	"regexp"
)

// formulaStart looks after semicolons too, where some locales of Excel split a line.
var formulaStart = regexp.MustCompile(`(^|[;\t\r\n])([\s"]*[-=+@＝＋－＠])`)

// CSVCell returns a cell's text with an apostrophe before whatever could start a formula.
func CSVCell(cell string) string { return formulaStart.ReplaceAllString(cell, "$1'$2") }

// CSV writes a file that Excel opens with its letters intact, and in which no cell runs as a formula.
type CSV struct {
	csv *csv.Writer
}

// NewCSV writes the byte-order mark, by which Excel knows UTF-8, and the header.
func NewCSV(out io.Writer, header ...string) (CSV, error) {
	writer := CSV{csv.NewWriter(out)}
	writer.csv.UseCRLF = true
	_, err := io.WriteString(out, "\ufeff")
	writer.Add(header...)
	return writer, cmp.Or(err, writer.Flush())
}

// Add writes a row. Flush reports any error.
func (w CSV) Add(cells ...string) {
	texts := make([]string, len(cells))
	for index, cell := range cells {
		texts[index] = CSVCell(cell)
	}
	_ = w.csv.Write(texts)
}

// Flush writes what is buffered.
func (w CSV) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}
