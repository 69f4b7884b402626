package ledger_test

import (
	"context"
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

var anyText = rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"Иван <&> \"\\", "\xff\xd0", "\u2028\x00", "null"}))

// fill gives some of a value's parts random values.
func fill(t *rapid.T, value reflect.Value, depth int) {
	if !value.CanSet() && value.Kind() != reflect.Struct || depth > 6 || depth > 0 && rapid.IntRange(0, 3).Draw(t, "left out") == 0 {
		return
	}
	part := func(of reflect.Type) reflect.Value {
		made := reflect.New(of).Elem()
		fill(t, made, depth+1)
		return made
	}
	switch kind := value.Kind(); {
	case value.Type() == reflect.TypeFor[time.Time]():
		if value.CanSet() {
			value.Set(reflect.ValueOf(time.Unix(0, rapid.Int64().Draw(t, "time")).UTC()))
		}
	case kind == reflect.Struct:
		for _, field := range value.Fields() {
			fill(t, field, depth+1)
		}
	case kind == reflect.Pointer:
		value.Set(part(value.Type().Elem()).Addr())
	case kind == reflect.Slice:
		value.Set(reflect.MakeSlice(value.Type(), 0, 0))
		for range rapid.IntRange(0, 2).Draw(t, "length") {
			value.Set(reflect.Append(value, part(value.Type().Elem())))
		}
	case kind == reflect.Map:
		value.Set(reflect.MakeMap(value.Type()))
		for key := range rapid.IntRange(0, 3).Draw(t, "size") {
			name := rapid.String().Draw(t, "key") + string(rune('a'+key))
			value.SetMapIndex(reflect.ValueOf(name).Convert(value.Type().Key()), part(value.Type().Elem()))
		}
	case kind == reflect.String:
		value.SetString(anyText.Draw(t, "text"))
	case kind == reflect.Bool:
		value.SetBool(true)
	case value.CanInt():
		value.SetInt(rapid.Int64().Draw(t, "number"))
	case value.CanUint():
		value.SetUint(rapid.Uint64().Draw(t, "number"))
	}
}

// oneRow is a store whose every row has one value.
type oneRow struct {
	store.Rows
	value []byte
}

func (r oneRow) Get(context.Context, []store.Key) ([]store.Row, error) {
	return []store.Row{{Value: r.value, Version: 1}}, nil
}

func agrees[T any](of table.Of[T]) func(*rapid.T) {
	return func(t *rapid.T) {
		var value, got, want T
		fill(t, reflect.ValueOf(&value).Elem(), 0)
		var step store.Step
		of.Put(&step, "id", value)
		released, err := json.Marshal(value)
		if err == nil {
			err = json.Unmarshal(released, &want)
		}
		if err == nil {
			err = json.Unmarshal(step.Writes[0].Value, &got)
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s is written as\n%s, not\n%s: %v", of, step.Writes[0].Value, released, err)
		}
		if read, err := of.One(t.Context(), oneRow{value: released}, "id"); err != nil || !reflect.DeepEqual(read.Value, want) {
			t.Fatalf("%s of %s is read as\n%+v, not\n%+v: %v", released, of, read.Value, want, err)
		}
	}
}

// Releases have written their rows with the standard library.
func TestRowsMeanWhatEncodingJSONMakesOfThem(t *testing.T) {
	tables := []func(*rapid.T){
		agrees(ledger.People), agrees(ledger.Accounts), agrees(ledger.Groups), agrees(ledger.GroupAccounts), agrees(ledger.Failures), agrees(ledger.LateCalls),
		agrees(ledger.Sealed), agrees(ledger.Histories), agrees(ledger.Watermarks), agrees(ledger.Cursors), agrees(ledger.Configurations),
		agrees(ledger.Heartbeats), agrees(ledger.Moves), agrees(ledger.UnmanagedUsers), agrees(ledger.Held), agrees(table.Of[audit.Entry]("audit")),
	}
	testbed.Property(t, func(t *rapid.T) {
		for _, check := range tables {
			check(t)
		}
	})
}
