package settings

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/idbridge/idbridge/mapping"
)

const minTokenLength = 16

var (
	directoryKeys = []string{
		"url", "discover", "site", "dialect", "ca_file", "plaintext", "timeout", "page_size", "bind", "base_dn", "users", "privileged_passwords", "writeback", "watch", "watch_interval",
		"groups.bases", "groups.filter", "groups.local_filter", "groups.object_class", "groups.mapping.external_id",
	}
	providerKeys = []string{"token", "extensions", "revive"}

	extensionURN  = regexp.MustCompile(`^urn:[\w.:-]*\w$`)
	extensionName = regexp.MustCompile(`^[A-Za-z][\w-]*$`)
)

func (d validator) validateTokens(config *Config) {
	tokens := map[string]bool{}
	for index, source := range config.Sources {
		for _, token := range source.Token {
			if tokens[token.Reveal()] {
				d.Reject(fmt.Sprintf("sources[%d].token", index), "is used twice, and a token selects its source")
			}
			tokens[token.Reveal()] = true
		}
	}
}

func (d validator) validateProvider(key string, source *Source) {
	d.rejectKeys(key, source, directoryKeys)
	if len(source.Token) == 0 {
		d.Reject(key+".token", `is required; make one with "openssl rand -hex 32"`)
	}
	for _, token := range source.Token {
		if text := token.Reveal(); len(text) < minTokenLength || strings.ContainsFunc(text, unicode.IsSpace) {
			d.Reject(key+".token", `needs at least %d characters, and no spaces; make one with "openssl rand -hex 32"`, minTokenLength)
		}
	}
	if _, mapped := source.Mapping[mapping.ExternalID]; mapped {
		d.Reject(key+".mapping.external_id", "cannot be mapped for type: scim; the provider chooses it with externalId")
	}
	for _, urn := range slices.Sorted(maps.Keys(source.Extensions)) {
		at, folded := key+".extensions."+urn, strings.ToLower(urn)
		if !extensionURN.MatchString(urn) || strings.HasPrefix(folded, "urn:ietf:params:scim:schemas:core:") || strings.Contains(folded, ":extension:enterprise:2.0") {
			d.Reject(at, "expected the URN of a schema of your own, such as urn:example:scim:hr:2.0:User")
		}
		names := map[string]bool{}
		for _, name := range slices.Sorted(maps.Keys(source.Extensions[urn])) {
			if !extensionName.MatchString(name) || names[strings.ToLower(name)] {
				d.Reject(at+"."+name, "a name has Latin letters, digits, hyphens and underscores, and differs from others by more than case")
			}
			names[strings.ToLower(name)] = true
			d.OneOf(at+"."+name, source.Extensions[urn][name], "string", "strings", "boolean", "integer", "decimal", "dateTime")
		}
	}
}

// rejectKeys refuses those of the keys that the file gives for a source.
func (d validator) rejectKeys(key string, source *Source, names []string) {
	for _, name := range names {
		if d.Has(key + "." + name) {
			d.Reject(key+"."+name, "does not apply to type: %s", source.Type)
		}
	}
}
