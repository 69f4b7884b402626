package survey

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestTheFirstToWantALoginComesBackAsSpelled(t *testing.T) {
	wanted := newFirstWanters()
	for _, key := range []string{"0f8fad5b-d9cb-469f-a165-70867728950e", "0F8FAD5B-D9CB-469F-A165-70867728950E", "0f8fad5bd9cb469fa16570867728950e", "4711"} {
		_, disputed := wanted.note("login of "+key, key)
		testbed.Equal(t, "disputed at first", disputed, false)
		for _, rival := range []string{"another", "11111111-2222-4333-8444-555555555555"} {
			first, _ := wanted.note("login of "+key, rival)
			testbed.Equal(t, "the first", first, key)
		}
	}
}
