package textfile_test

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/textfile"
)

func TestEverySavingReadsAlike(t *testing.T) {
	const text = "name: Ёж 🦔\n\nlast\n"
	for name, saved := range testbed.Savings(text) {
		read, err := io.ReadAll(textfile.NewReader(iotest.OneByteReader(strings.NewReader(saved))))
		testbed.Must(t, err)
		testbed.Equal(t, name, string(read), text)
	}
}

func TestReadRefuses(t *testing.T) {
	_, err := textfile.Read(testbed.WriteFile(t, t.TempDir(), "cp1251.yaml", "a: b\nname: \xc8\xe2\xe0\xed\n"))
	testbed.Fails(t, err, "cp1251.yaml: line 2", "save the file as UTF-8")
	_, err = textfile.Read(testbed.WriteFile(t, t.TempDir(), "huge", strings.Repeat("x", textfile.MaxBytes+1)))
	testbed.Fails(t, err, "limit of 4 MiB")
}

func TestAReadFillsItsBuffer(t *testing.T) {
	count, err := textfile.NewReader(strings.NewReader(strings.Repeat("x", 2<<20))).Read(make([]byte, 1<<20))
	testbed.Must(t, err)
	testbed.Equal(t, "bytes read", count, 1<<20)
}
