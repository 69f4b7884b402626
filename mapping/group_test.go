package mapping

import (
	"regexp"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestGroupNames(t *testing.T) {
	for original, want := range map[string]string{
		"sales": "sales", "a": "a", "A.b_c-1": "A.b_c-1", "Domain Users": "Domain-Users", "Отдел продаж": "Otdel-prodazh",
		"1C": "g-1C", "R&D (old)": "R-D-old", "_x_": "x", "***": "g", strings.Repeat("a", 62) + " b": strings.Repeat("a", 62),
	} {
		testbed.Equal(t, original, legalGroupName(original), want)
	}
}

var groupNamePattern = regexp.MustCompile(`^[a-zA-Z]([-a-zA-Z0-9._-]{0,61}[a-zA-Z0-9])?$`)

func FuzzGroupName(f *testing.F) {
	for _, seed := range []string{"", "Domain Users", "1", "-", "ЁЖ", "a\x00b", "日本", strings.Repeat("щ", 70)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, original string) {
		name := legalGroupName(original)
		if !groupNamePattern.MatchString(name) || legalGroupName(name) != name || groupNamePattern.MatchString(original) && name != original {
			t.Fatalf("%q became %q", original, name)
		}
	})
}
