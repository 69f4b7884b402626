// Package scim is a SCIM 2.0 endpoint (RFC 7643 and 7644) for users and groups.
// It keeps each source's resources in the store, and hands every change
// to a Pool within the same atomic step.
//
// The schemas, the checks of values and the form of errors are those of
// elimity-com/scim. Routing, filters and PATCH are here, since that library's
// server refuses requests that real providers send before any handler sees
// them, and cannot announce ETags.
package scim

import (
	"context"
	"log/slog"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
)

// Pool adds to a step whatever a change of a user or group means for the user pool.
type Pool interface {
	// Put returns the person's id and their login. A *connectors.RefusedError
	// says why they can never be provisioned.
	Put(ctx context.Context, step *store.Step, push connectors.Push) (id, login string, err error)
	// Remove follows the source's policy for a deletion.
	Remove(ctx context.Context, step *store.Step, id string) error
	// Retire leaves the account suspended, whatever that policy is.
	Retire(ctx context.Context, step *store.Step, id string) error
	// PutGroups returns the id of the first group. It is called at most once for a step.
	PutGroups(ctx context.Context, step *store.Step, pushes ...connectors.GroupPush) (id string, err error)
}

// Extensions declares custom attributes of users: by schema URN, each
// attribute's type by its name.
type Extensions map[string]map[string]string

// Options describe one identity provider.
type Options struct {
	Name       string
	Tokens     []secret.Text
	Extensions Extensions
	// Passwords passes pushed passwords on. Otherwise they are ignored.
	Passwords bool
	// Revive takes a new user with an inactive user's externalId for that user.
	Revive bool
	Store  store.Data
	Pool   Pool
	Log    *slog.Logger
}

// Source holds one identity provider's resources. It is safe for concurrent use.
type Source struct {
	Options
	users, groups *collection
	turns         turns
}

// NewSource returns a source.
func NewSource(options Options) *Source {
	users, groups := newKinds(options.Extensions)
	return &Source{Options: options, users: newCollection(options, users), groups: newCollection(options, groups)}
}

// TablePrefix starts the name of every table and set that sources keep.
const TablePrefix = "scim/"

// ResourceTables names the tables that EachUser and EachGroup read.
func ResourceTables(source string) []string {
	return []string{TablePrefix + source + "/Users", TablePrefix + source + "/Groups"}
}
