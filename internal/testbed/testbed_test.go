package testbed

import "testing"

func TestAnAddressIsNotGivenOutTwice(t *testing.T) {
	first := FreeAddress(t)
	portsTaken.Add(-1) // as in another process that counts from the same port
	if second := FreeAddress(t); second == first {
		t.Errorf("%s was given out twice", first)
	}
}
