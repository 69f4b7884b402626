package ldap

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
)

// Dialect is a family of directory servers.
type Dialect string

// The dialects.
const (
	Generic         Dialect = "generic"
	OpenLDAP        Dialect = "openldap"
	DS389           Dialect = "389ds"
	FreeIPA         Dialect = "freeipa"
	ActiveDirectory Dialect = "ad"
)

const (
	activeDirectoryCapability = "1.2.840.113556.1.4.800"
	freeIPAExtensions         = "2.16.840.1.113730.3.8.10."
)

func detectServer(root record) Dialect {
	switch {
	case slices.Contains(root.attributes["supportedcapabilities"], activeDirectoryCapability):
		return ActiveDirectory
	case slices.ContainsFunc(root.attributes["supportedextension"], func(oid string) bool { return strings.HasPrefix(oid, freeIPAExtensions) }):
		return FreeIPA
	case strings.Contains(root.value("vendorname")+root.value("vendorversion"), "389"):
		return DS389
	case slices.Contains(root.attributes["objectclass"], "OpenLDAProotDSE"):
		return OpenLDAP
	}
	return Generic
}

func chooseDialect(configured, detected Dialect) (Dialect, error) {
	if configured == "" && detected == ActiveDirectory {
		return "", errors.New("this is Active Directory; set type: ad")
	}
	if configured == ActiveDirectory && slices.Contains([]Dialect{OpenLDAP, DS389, FreeIPA}, detected) {
		return "", fmt.Errorf("this is not Active Directory, but %s; set type: ldap", detected)
	}
	return cmp.Or(configured, detected), nil
}

// idAttribute returns the attribute that holds a person's immutable id.
func (s *session) idAttribute() string {
	switch {
	case s.options.IDAttribute != "":
		return strings.ToLower(s.options.IDAttribute)
	case s.dialect == ActiveDirectory:
		return "objectguid"
	case s.dialect == FreeIPA:
		return "ipauniqueid"
	case s.dialect == DS389:
		return "nsuniqueid"
	}
	return "entryuuid"
}

func isGUIDAttribute(name string) bool {
	return name == "objectguid" || name == "ms-ds-consistencyguid"
}

func isSIDAttribute(name string) bool { return name == "objectsid" }

// idText spells a binary GUID or SID as Windows does. Anything else stays as it is.
func idText(name, value string) string {
	const sidHeader, subAuthorityBytes = 8, 4
	switch {
	case isGUIDAttribute(name) && len(value) == len(uuid.UUID{}):
		return connectors.SwapGUID(uuid.UUID([]byte(value))).String()
	case !isSIDAttribute(name), len(value) < sidHeader, value[0] != 1, len(value) != sidHeader+subAuthorityBytes*int(value[1]):
		return value
	}
	text := fmt.Sprintf("S-1-%d", binary.BigEndian.Uint64([]byte("\x00\x00"+value[2:sidHeader])))
	for part := range slices.Chunk([]byte(value[sidHeader:]), subAuthorityBytes) {
		text += fmt.Sprintf("-%d", binary.LittleEndian.Uint32(part))
	}
	return text
}

// id returns an entry's id as text, or nothing if it has no usable one.
func (s *session) id(entry record) string {
	name := s.idAttribute()
	value := idText(name, entry.value(name))
	switch {
	case !utf8.ValidString(value), len(entry.attributes[name]) > 1:
		return ""
	case s.options.IDAttribute == "", isGUIDAttribute(name), name == "entryuuid":
		return strings.ToLower(strings.TrimSpace(value))
	}
	return strings.TrimSpace(value)
}

func (s *session) idFilter(ids []string) string {
	name, values := s.idAttribute(), slices.Clone(ids)
	for index, id := range ids {
		if guid, err := uuid.Parse(id); err == nil && isGUIDAttribute(name) {
			raw := connectors.SwapGUID(guid)
			values[index] = string(raw[:])
		}
	}
	return anyValue(name, values...)
}

// personFilter matches every entry that could be a person, in scope or not.
func (s *session) personFilter() string {
	switch {
	case len(s.options.ObjectClasses) > 0:
		return anyValue("objectClass", s.options.ObjectClasses...)
	case s.dialect == ActiveDirectory:
		return "(&(objectClass=user)(!(objectClass=computer)))"
	case s.dialect == DS389:
		return anyValue("objectClass", "inetOrgPerson", "nsPerson")
	}
	return "(objectClass=inetOrgPerson)"
}

// relativeID returns the last part of an entry's SID.
func relativeID(entry record) (uint32, bool) {
	const shortestSID = 12
	sid := entry.value("objectsid")
	if strings.HasPrefix(sid, "S-") { // Samba's tools export it as text
		rid, err := strconv.ParseUint(sid[strings.LastIndexByte(sid, '-')+1:], 10, 32)
		return uint32(rid), err == nil
	}
	if len(sid) < shortestSID {
		return 0, false
	}
	return binary.LittleEndian.Uint32([]byte(sid[len(sid)-4:])), true
}

// isSystemEntry reports whether an entry only looks like a person.
func (s *session) isSystemEntry(entry record) bool {
	switch s.dialect {
	case ActiveDirectory:
		const firstOrdinaryRID = 1000
		flags, _ := accountControl(entry)
		rid, hasRID := relativeID(entry)
		name := strings.ToLower(entry.value("samaccountname"))
		return flags&trustOrMachine != 0 || hasRID && rid < firstOrdinaryRID || name == "krbtgt" || strings.HasPrefix(name, "krbtgt_") ||
			strings.EqualFold(entry.value("iscriticalsystemobject"), "TRUE") || strings.EqualFold(entry.value("isdeleted"), "TRUE")
	case FreeIPA:
		// Copies for old clients, and users who are staged or preserved.
		return slices.ContainsFunc(parseDN(entry.dn), func(part string) bool { return part == `cn="compat"` || part == `cn="provisioning"` })
	default:
		return false
	}
}

// scopeAttributes are those that tell who an entry is, and whether it is in scope.
func (s *session) scopeAttributes() []string {
	names := append(LocalFilterAttributes(s.options.LocalFilter), s.idAttribute())
	if s.dialect == ActiveDirectory {
		names = append(names, "userAccountControl", "objectSid", "sAMAccountName", "isCriticalSystemObject")
	}
	if len(s.options.MemberOf) > 0 {
		names = append(names, "memberOf", "primaryGroupID", "gidNumber", "uid")
	}
	return names
}
