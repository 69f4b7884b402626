package connectors

import "context"

// Revision is a directory's own stamp of the last change to an entry. It is zero
// when the directory gives none.
type Revision struct {
	// At is the time of the change, in Unix seconds.
	At int64 `json:"at"`
	// Serial orders changes more finely: it is the microsecond of OpenLDAP's
	// entryCSN, or Active Directory's uSNChanged.
	Serial int64 `json:"n,omitempty"`
	// Origin is the server that gave the Serial.
	Origin string `json:"by,omitempty"`
	// Local is set when neither At nor Serial means anything on another server.
	Local bool `json:"local,omitempty"`
}

// Order is how one Revision stands to another.
type Order int

// The orders.
const (
	// Unstamped means that one of the two is zero.
	Unstamped Order = iota
	Older
	Same
	Newer
	// Unordered is for the stamps of two domain controllers.
	Unordered
)

// IsZero reports whether there is no stamp.
func (r Revision) IsZero() bool { return r == Revision{} }

// Compare tells how the revision stands to another.
func (r Revision) Compare(other Revision) Order {
	serials := r.Serial != 0 && other.Serial != 0 && r.Local == other.Local
	switch {
	case r.IsZero() || other.IsZero():
		return Unstamped
	case r.Local && other.Local && r.Origin != other.Origin:
		return Unordered
	// A clock can be set back, and a restored controller uses its numbers again, so either stamp proves a change.
	case r.At > other.At, serials && r.Serial > other.Serial:
		return Newer
	case r.At < other.At, serials && r.Serial < other.Serial:
		return Older
	}
	return Same
}

// Position tells how far the server that answers a request has come.
type Position struct {
	// Server names it, and Origin is that of the revisions which it gives, if they are Local.
	Server, Origin string
	// Vector has, for each origin, the Serial up to which the server has received its changes.
	Vector map[string]int64
	// Revisions has those of the entries that were asked about and exist, by DN.
	Revisions map[string]Revision
	// ScopeGroups has the revisions of the groups that decide who is in scope, by DN.
	ScopeGroups map[string]Revision
}

// PositionRequest asks a directory for its Position.
type PositionRequest struct {
	// Entries are the DNs whose revisions are wanted.
	Entries []string
	// Report is called before any entry is visited.
	Report func(Position)
}

type positionKey struct{}

// WithPositionRequest has a read or a lookup report its server's position. It
// goes with the request because a separate one might reach another server.
func WithPositionRequest(ctx context.Context, request PositionRequest) context.Context {
	return context.WithValue(ctx, positionKey{}, request)
}

// PositionRequestOf returns the request that a context carries, if any.
func PositionRequestOf(ctx context.Context) (PositionRequest, bool) {
	request, asked := ctx.Value(positionKey{}).(PositionRequest)
	return request, asked
}
