package runner

import (
	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/settings"
)

// attributeUses lists every attribute that a source's settings name, and the usual ones that disable an account.
func attributeUses(configured settings.Source) (uses []connectors.AttributeUse) {
	add := func(use connectors.AttributeUse, names ...string) {
		for _, use.Name = range names {
			if use.Name != "" {
				uses = append(uses, use)
			}
		}
	}
	addFilters := func(section, filter, localFilter string) {
		use := connectors.AttributeUse{Setting: section + ".filter", Unrequested: true, MayBeUnused: true, Filters: section == "users"}
		add(use, ldap.FilterAttributes(filter)...)
		use.Setting = section + ".local_filter"
		add(use, ldap.LocalFilterAttributes(localFilter)...)
	}
	for _, field := range mapping.AllFields() {
		if configured.Mapper.Configured(field) {
			add(connectors.AttributeUse{Setting: "mapping." + string(field)}, configured.Mapper.AttributesOf(field)...)
		}
	}
	if configured.Type == settings.TypeSCIM {
		return uses
	}
	add(connectors.AttributeUse{Setting: "mapping.external_id"}, configured.IDAttribute)
	add(connectors.AttributeUse{Setting: "users.disabled_attribute", MayBeUnused: true, Locks: true}, configured.Users.DisabledAttribute)
	addFilters("users", configured.Users.Filter, configured.Users.LocalFilter)
	if configured.Type == settings.TypeLDAP && configured.File == "" {
		add(connectors.AttributeUse{Locks: true}, "nsAccountLock", "pwdAccountLockedTime")
	}
	if groups := configured.Groups; groups.Enabled {
		addFilters("groups", groups.Filter, groups.LocalFilter)
		add(connectors.AttributeUse{Setting: "groups.mapping.external_id", Unrequested: true}, groups.IDAttribute)
		for _, field := range []mapping.Field{mapping.GroupName, mapping.GroupDescription} {
			add(connectors.AttributeUse{Setting: "groups.mapping." + string(field), Unrequested: true}, groups.Mapper.ConfiguredAttributes(field)...)
		}
	}
	return uses
}
