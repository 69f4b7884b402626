package words

import "testing"

func TestNearest(t *testing.T) {
	names := []string{"cn", "mail", "manager", "employeeType", "employeeNumber"}
	for mistyped, want := range map[string]string{
		"mial": "mail", "MAILL": "mail", "employeTpye": "employeeType", "sn": "", "telephone": "", "": "",
	} {
		if got := Nearest(mistyped, names); got != want {
			t.Errorf("the nearest to %q is %q, not %q", mistyped, got, want)
		}
	}
}
