package connectors

import "testing"

func TestRevisionsAreOrdered(t *testing.T) {
	local := func(origin string, at, serial int64) Revision {
		return Revision{At: at, Serial: serial, Origin: origin, Local: true}
	}
	for name, test := range map[string]struct {
		seen, known Revision
		want        Order
	}{
		"no stamp":                       {Revision{}, Revision{At: 5}, Unstamped},
		"an earlier second":              {Revision{At: 4}, Revision{At: 5}, Older},
		"within one second":              {Revision{At: 5, Serial: 2}, Revision{At: 5, Serial: 1}, Newer},
		"a serial on one side only":      {Revision{At: 5, Serial: 2}, Revision{At: 5}, Same},
		"two controllers":                {local("a", 9, 9), local("b", 1, 1), Unordered},
		"a clock that was set back":      {local("a", 4, 11), local("a", 5, 10), Newer},
		"a number that is used again":    {local("a", 6, 9), local("a", 5, 10), Newer},
		"a controller that was restored": {local("a", 4, 9), local("a", 5, 10), Older},
	} {
		if got := test.seen.Compare(test.known); got != test.want {
			t.Errorf("%s: got %d, want %d", name, got, test.want)
		}
	}
}
