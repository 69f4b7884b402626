package bridge

import (
	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/mapping"
)

// attributeUses lists every attribute that a source's settings name, and the usual ones that disable an account.
func attributeUses(settings config.Source) (uses []connectors.AttributeUse) {
	add := func(use connectors.AttributeUse, names ...string) {
		for _, use.Name = range names {
			if use.Name != "" {
				uses = append(uses, use)
			}
		}
	}
	for _, field := range mapping.AllFields() {
		if settings.Mapper.Configured(field) {
			add(connectors.AttributeUse{Setting: "mapping." + string(field)}, settings.Mapper.AttributesOf(field)...)
		}
	}
	if settings.Type == config.TypeSCIM {
		return uses
	}
	add(connectors.AttributeUse{Setting: "mapping.external_id"}, settings.IDAttribute)
	add(connectors.AttributeUse{Setting: "users.disabled_attribute", MayBeUnused: true, Locks: true}, settings.Users.DisabledAttribute)
	add(connectors.AttributeUse{Setting: "users.filter", Unrequested: true, MayBeUnused: true}, ldap.FilterAttributes(settings.Users.Filter)...)
	if settings.Type == config.TypeLDAP && settings.File == "" {
		add(connectors.AttributeUse{Locks: true}, "nsAccountLock", "pwdAccountLockedTime")
	}
	if groups := settings.Groups; groups.Enabled {
		add(connectors.AttributeUse{Setting: "groups.filter", Unrequested: true, MayBeUnused: true}, ldap.FilterAttributes(groups.Filter)...)
		add(connectors.AttributeUse{Setting: "groups.mapping.external_id", Unrequested: true}, groups.IDAttribute)
		for _, field := range []mapping.Field{mapping.GroupName, mapping.GroupDescription} {
			add(connectors.AttributeUse{Setting: "groups.mapping." + string(field), Unrequested: true}, groups.Mapper.ConfiguredAttributes(field)...)
		}
	}
	return uses
}
