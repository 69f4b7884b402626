package connectors

import "context"

// Twins has, by id, the DNs in lower case of other people's entries that have that id too.
type Twins map[string][]string

type twinsKey struct{}

// WithTwins has a lookup pass over some entries, so that none of them can hide the one that is meant.
func WithTwins(ctx context.Context, twins Twins) context.Context {
	return context.WithValue(ctx, twinsKey{}, twins)
}

// TwinsOf returns what WithTwins was given, or nil.
func TwinsOf(ctx context.Context) Twins {
	twins, _ := ctx.Value(twinsKey{}).(Twins)
	return twins
}
