package scim

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// maxResourceBytes limits the values of a resource, not counting a group's members.
const maxResourceBytes = 256 << 10

// resource is a stored user or group.
type resource struct {
	Attributes document  `json:"attributes"`
	Created    time.Time `json:"created"`
	Modified   time.Time `json:"modified"`

	// Key is the id that the Pool gave.
	Key string `json:"key"`
	// The rest is for users. Login is from the Pool too.
	Login string `json:"login,omitempty"`
	// Disabled outlives the attribute active, so that removing that enables nobody.
	Disabled bool `json:"disabled,omitempty"`
	// FormerExternalID is the last externalId of a user who has none now.
	FormerExternalID string `json:"former_external_id,omitempty"`
}

type record = table.Record[resource]

// collection is one source's resources of one kind, with their indexes.
type collection struct {
	*kind
	store  store.Data
	prefix string
	rows   table.Of[resource]
	// names holds the id of whoever has each unique name.
	names table.Of[string]
}

func newCollection(options Options, of *kind) *collection {
	prefix := TablePrefix + options.Name + "/" + of.endpoint
	return &collection{kind: of, store: options.Store, prefix: prefix, rows: table.Of[resource](prefix), names: table.Of[string](prefix + "/names")}
}

// newRecord returns a resource that is not stored yet. Ids are in order of
// creation, so a newcomer shifts no earlier page.
func newRecord() record {
	return record{ID: uuid.Must(uuid.NewV7()).String(), Value: resource{Attributes: document{}}}
}

func version(of record) string { return fmt.Sprintf(`W/"%d"`, of.Version) }

// digest keeps names short, and personal data out of the store's keys.
func digest(key, value string) string {
	sum := sha256.Sum256([]byte(value))
	return key + "/" + base64.RawURLEncoding.EncodeToString(sum[:16])
}

func (c *collection) everybody() string { return c.prefix + "/all" }

// indexSet names the set of resources that have a value, if that attribute is indexed by a set.
func (c *collection) indexSet(key, sub, value string) (set string, indexed bool) {
	switch {
	case key == keyExternalID:
	case key == keyDisplayName && key != c.unique, (key == keyEmails || key == keyMembers) && sub == subValue:
		value = foldText(value)
	default:
		return "", false
	}
	return c.prefix + "/by/" + digest(key, value), true
}

func (c *collection) setsOf(stored resource) []string {
	if len(stored.Attributes) == 0 {
		return nil
	}
	sets := []string{c.everybody()}
	for key, sub := range map[string]string{keyExternalID: "", keyDisplayName: "", keyEmails: subValue} {
		for _, value := range stored.Attributes[key] {
			if set, indexed := c.indexSet(key, sub, value[sub]); indexed {
				sets = append(sets, set)
			}
		}
	}
	return sets
}

func (c *collection) nameKey(name string) string { return digest(c.unique, foldText(name)) }

// namesOf returns a resource's unique names, each with how to describe it.
func (c *collection) namesOf(stored resource) map[string]string {
	names := map[string]string{}
	if name := stored.Attributes.text(c.unique); name != "" {
		names[c.nameKey(name)] = fmt.Sprintf("the %s %.300q", c.unique, name)
	}
	if stored.Login != "" {
		names[digest("login", foldText(stored.Login))] = "the pool login " + stored.Login
	}
	return names
}

func (c *collection) get(ctx context.Context, id string) (found record, err error) {
	if err = table.Load(ctx, c.store, c.rows.Into(&found, id)); err == nil && !found.Exists() {
		err = refusal(http.StatusNotFound, "there is no %s with the id %.100q", c.name, id)
	}
	return found, err
}

// check refuses attributes that no resource may have.
func (c *collection) check(attributes document, old record, patching bool) error {
	if strings.TrimSpace(attributes.text(c.unique)) == "" {
		if patching && old.Exists() && len(attributes[c.unique]) == 0 {
			return badRequest(mutability, "%s is required, and cannot be removed", c.unique)
		}
		return badRequest(invalidValue, "%s is required", c.unique)
	}
	size := 0
	for _, values := range attributes {
		for _, value := range values {
			for _, text := range value {
				size += len(text)
			}
		}
	}
	if size > maxResourceBytes {
		return refusal(http.StatusRequestEntityTooLarge, "the values of a %s may take at most %d KiB", c.name, maxResourceBytes>>10)
	}
	return nil
}

// stage adds to a step the replacement of a resource, or its deletion if next
// has no attributes. If another resource has one of its names, yield may stage
// that one's deletion and report so; yield may be nil.
func (c *collection) stage(ctx context.Context, step *store.Step, old record, next *resource, yield func(holder string) (bool, error)) error {
	before, after := c.namesOf(old.Value), c.namesOf(*next)
	taken := slices.DeleteFunc(slices.Sorted(maps.Keys(after)), func(name string) bool { return before[name] != "" })
	holders, err := c.names.Get(ctx, c.store, taken...)
	if err != nil {
		return err
	}
	for _, holder := range slices.Backward(holders) { // userName before the login that follows from it
		if holder.Exists() {
			if yielded, err := tryYield(yield, holder.Value); err != nil || !yielded {
				return cmp.Or(err, notUnique("%s belongs to the %s with the id %s", after[holder.ID], c.name, holder.Value))
			}
		}
		c.names.Expect(step, holder)
	}
	for name := range before {
		if after[name] == "" {
			c.names.Delete(step, name)
		}
	}
	for _, name := range taken {
		c.names.Put(step, name, old.ID)
	}
	c.stageSets(step, old, *next)

	c.rows.Expect(step, old)
	if len(next.Attributes) == 0 {
		c.rows.Delete(step, old.ID)
		return nil
	}
	if next.Modified = time.Now().UTC().Truncate(time.Millisecond); !old.Exists() {
		next.Created = next.Modified
	}
	c.rows.Put(step, old.ID, *next)
	return nil
}

func tryYield(yield func(string) (bool, error), holder string) (bool, error) {
	if yield == nil {
		return false, nil
	}
	return yield(holder)
}

func (c *collection) stageSets(step *store.Step, old record, next resource) {
	before, after := c.setsOf(old.Value), c.setsOf(next)
	for _, set := range slices.Concat(before, after) {
		if stays := slices.Contains(after, set); stays != slices.Contains(before, set) {
			step.Links = append(step.Links, store.Link{Set: set, Member: old.ID, Remove: !stays})
		}
	}
}

// members returns every member of a set.
func (c *collection) members(ctx context.Context, set string) ([]string, error) {
	members, err := store.Whole(ctx, c.store, set)
	return members[0], err
}

// turns makes one process's changes to a resource wait for each other. Only
// those of different processes then have to be tried again.
type turns [256]sync.Mutex

// retry runs attempt until it does not meet a concurrent change.
func (t *turns) retry(ctx context.Context, name string, attempt func() error) error {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(name))
	turn := &t[hash.Sum32()%uint32(len(t))]
	turn.Lock()
	defer turn.Unlock()
	for failures := 1; ; failures++ {
		if err := attempt(); !errors.Is(err, store.ErrConflict) {
			return err
		}
		if err := backoff.Sleep(ctx, backoff.Delay(failures, time.Millisecond, 8*time.Millisecond)); err != nil {
			return err
		}
	}
}
