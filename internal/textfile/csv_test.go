package textfile_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/textfile"
)

func TestNoCellIsAFormula(t *testing.T) {
	var out strings.Builder
	writer, err := textfile.NewCSV(&out, "имя")
	writer.Add("=1+1", " +7 000", "-2", "@x", "\t=1", "a;=1", "a-b@c", `Анна "А", мл.`)
	testbed.Must(t, errors.Join(err, writer.Flush()))
	testbed.Equal(t, "text", out.String(), "\ufeffимя\r\n'=1+1,' +7 000,'-2,'@x,'\t=1,a;'=1,a-b@c,\"Анна \"\"А\"\", мл.\"\r\n")
}
