package emulator

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/yandex-cloud/go-genproto/yandex/cloud"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// constraints are a field's validation options, as its descriptor gives them.
type constraints struct {
	required            bool
	pattern             *regexp.Regexp
	length, size, value bounds
}

var constraintCache sync.Map // protoreflect.FullName -> constraints

func constraintsOf(field protoreflect.FieldDescriptor) constraints {
	if cached, ok := constraintCache.Load(field.FullName()); ok {
		found, _ := cached.(constraints)
		return found
	}
	text := func(extension protoreflect.ExtensionType) string {
		value, _ := proto.GetExtension(field.Options(), extension).(string)
		return value
	}
	found := constraints{length: parseBounds(text(cloud.E_Length)), size: parseBounds(text(cloud.E_Size)), value: parseBounds(text(cloud.E_Value))}
	found.required, _ = proto.GetExtension(field.Options(), cloud.E_Required).(bool)
	if pattern := text(cloud.E_Pattern); pattern != "" {
		found.pattern = regexp.MustCompile("^(?:" + pattern + ")$")
	}
	constraintCache.Store(field.FullName(), found)
	return found
}

// bounds is a range of numbers, or of times in Unix seconds.
type bounds struct {
	text      string
	low, high int64
}

func parseBounds(text string) bounds {
	number := func(text string) int64 {
		if moment, err := time.Parse("20060102T150405", text); err == nil {
			return moment.Unix()
		}
		value, _ := strconv.ParseInt(text, 10, 64)
		return value
	}
	parsed := bounds{text: text, low: math.MinInt64, high: math.MaxInt64}
	limit := strings.TrimLeft(text, "<>=")
	switch operator := strings.TrimSuffix(text, limit); {
	case text == "":
	case operator == "<=":
		parsed.high = number(limit)
	case operator == "<":
		parsed.high = number(limit) - 1
	case operator == ">=":
		parsed.low = number(limit)
	case operator == ">":
		parsed.low = number(limit) + 1
	default:
		low, high, isRange := strings.Cut(text, "-")
		if !isRange {
			high = low
		}
		parsed.low, parsed.high = number(low), number(high)
	}
	return parsed
}

func (b bounds) check(what string, value int64) error {
	if value < b.low || value > b.high {
		return fmt.Errorf("%s must be %s", what, b.text)
	}
	return nil
}

// validate enforces the options that the API's descriptors carry.
func validate(message protoreflect.Message, lengthInBytes bool) error {
	descriptor := message.Descriptor()
	for index := range descriptor.Oneofs().Len() {
		oneof := descriptor.Oneofs().Get(index)
		if exactlyOne, _ := proto.GetExtension(oneof.Options(), cloud.E_ExactlyOne).(bool); exactlyOne && message.WhichOneof(oneof) == nil {
			return fmt.Errorf("%s: exactly one must be set", oneof.Name())
		}
	}
	for index := range descriptor.Fields().Len() {
		field := descriptor.Fields().Get(index)
		if err := validateField(message, field, lengthInBytes); err != nil {
			return fmt.Errorf("%s: %w", field.Name(), err)
		}
	}
	return nil
}

func validateField(message protoreflect.Message, field protoreflect.FieldDescriptor, lengthInBytes bool) error {
	rules := constraintsOf(field)
	switch {
	case field.IsMap():
		return nil
	case field.IsList():
		list := message.Get(field).List()
		err := rules.size.check("size", int64(list.Len()))
		for index := 0; err == nil && index < list.Len(); index++ {
			err = rules.check(list.Get(index), lengthInBytes)
		}
		return err
	case message.Has(field):
		return rules.check(message.Get(field), lengthInBytes)
	case rules.required:
		return errors.New("is required")
	}
	return nil
}

func (c constraints) check(value protoreflect.Value, lengthInBytes bool) error {
	switch typed := value.Interface().(type) {
	case string:
		length := len(typed)
		if !lengthInBytes {
			length = utf8.RuneCountInString(typed)
		}
		if c.pattern != nil && !c.pattern.MatchString(typed) {
			return fmt.Errorf("must match %s", c.pattern)
		}
		return c.length.check("length", int64(length))
	case int64:
		return c.value.check("value", typed)
	case protoreflect.Message:
		if moment, ok := typed.Interface().(*timestamppb.Timestamp); ok {
			return c.value.check("value", moment.GetSeconds())
		}
		return validate(typed, lengthInBytes)
	}
	return nil
}
