package main

import (
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/testbed"
)

type listDocument struct {
	Before string              `json:"before"`
	People []map[string]string `json:"people,omitzero"`
	After  map[string][]int    `json:"after"`
}

func TestAStreamedListIsPrintedAsAWholeOneIs(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.Just("\n  \"people\": [<"))
	testbed.Property(t, func(t *rapid.T) {
		whole := listDocument{Before: text.Draw(t, "before"), After: map[string][]int{"people": {}}}
		frame := whole
		if rapid.Bool().Draw(t, "has a list") {
			frame.People = []map[string]string{}
			whole.People = append([]map[string]string{}, rapid.SliceOf(rapid.MapOf(text, text)).Draw(t, "people")...)
		}
		var want, got strings.Builder
		err := errors.Join((&app{stdout: &want}).printJSON(whole), printJSONList(&app{stdout: &got}, frame, "people", func(visit func(map[string]string) error) (err error) {
			for _, person := range whole.People {
				err = errors.Join(err, visit(person))
			}
			return err
		}))
		if err != nil || got.String() != want.String() {
			t.Fatalf("got %s and %v, want %s", got.String(), err, want.String())
		}
	})
}
