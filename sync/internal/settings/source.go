package settings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	directory "github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/scheduler"
)

const maxPageSize = 5000

var (
	sourceName = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]{0,62}$`)
	domainName = regexp.MustCompile(`^[\pL\pN]([\pL\pN.-]{0,186}[\pL\pN])?$`)
)

func (d validator) validateSource(key string, source *Source) {
	if !sourceName.MatchString(source.Name) {
		d.Reject(key+".name", "must be 1 to 63 letters, digits, dots, hyphens and underscores")
	}
	d.OneOf(key+".type", source.Type, TypeLDAP, TypeAD, TypeSCIM)
	if source.Type == TypeSCIM {
		source.OnRemove = cmp.Or(source.OnRemove, "delete")
		d.validateProvider(key, source)
	} else {
		source.OnRemove = cmp.Or(source.OnRemove, "suspend")
		d.validateDirectory(key, source)
	}
	d.OneOf(key+".on_remove", source.OnRemove, "suspend", "delete", "keep")
	if source.Domain != "" && !domainName.MatchString(source.Domain) {
		d.Reject(key+".domain", "%q is not a domain name such as example.com", source.Domain)
	}
	if source.DeleteAfter != 0 && source.OnRemove != "suspend" {
		d.Reject(key+".delete_after", "applies only with on_remove: suspend")
	}
	if source.Guard.MaxPercent > 100 {
		d.Reject(key+".guard.max_percent", "must be from 0 to 100")
	}
	for index, kind := range source.Guard.Allow {
		d.OneOf(fmt.Sprintf("%s.guard.allow[%d]", key, index), string(kind), kindsOfHold()...)
	}
	var err error
	if source.Cron, err = scheduler.ParseSchedule(source.Schedule); err != nil {
		d.Reject(key+".schedule", "%v", err)
	}
	d.compileMapping(key, source)
	if !d.Has(key + ".groups.adopt") {
		source.Groups.Adopt = source.Groups.Adopt || source.Adopt
	}
	if !d.Has(key + ".groups.enabled") {
		source.Groups.Enabled = source.Groups.Enabled || source.Type == TypeSCIM || d.Has(key+".groups")
	}
}

func (d validator) validateDirectory(key string, source *Source) {
	d.rejectKeys(key, source, providerKeys)
	d.Within(key+".page_size", source.PageSize, 1, maxPageSize)
	switch {
	case source.Type == TypeAD && source.Dialect != "":
		d.Reject(key+".dialect", "applies only to type: ldap")
	case source.Dialect != "":
		d.OneOf(key+".dialect", source.Dialect, "openldap", "389ds", "freeipa", "generic")
	}
	if source.PrivilegedPasswords && (source.Type != TypeAD || !source.Passwords) {
		d.Reject(key+".privileged_passwords", "applies only to type: ad with passwords: true")
	}
	d.validateDiscovery(key, source)
	d.validateURLs(key+".url", source)
	d.validateBind(key+".bind", source, &source.Bind)
	d.validateWriteback(key+".writeback", source)
	d.validateScope(key, source)
}

func (d validator) validateWriteback(key string, source *Source) {
	writeback := &source.Writeback
	hasAccount := writeback.Bind.User != "" || writeback.Bind.CertFile != ""
	switch writeback.Enabled = source.File == "" && (writeback.Enabled || hasAccount || d.Has(key)); {
	case !writeback.Enabled:
	case hasAccount:
		writeback.Bind.Seal = writeback.Bind.Seal || source.Bind.Seal && !d.Has(key+".bind.seal")
		d.validateBind(key+".bind", source, &writeback.Bind)
	case d.Has(key + ".bind"), source.Bind.User == "" && source.Bind.CertFile == "":
		d.Reject(key+".bind.user", "is required")
	default:
		writeback.Bind = source.Bind
	}
}

func (d validator) validateDiscovery(key string, source *Source) {
	switch {
	case source.Discover == "" && source.Site != "":
		d.Reject(key+".site", "applies only with discover")
	case source.Discover == "":
	case source.Type != TypeAD:
		d.Reject(key+".discover", "applies only to type: ad")
	case len(source.URL) > 0:
		d.Reject(key+".discover", "takes the place of url, so set only one of them")
	case !domainName.MatchString(strings.TrimSuffix(source.Discover, ".")):
		d.Reject(key+".discover", "%q is not a domain name such as corp.example", source.Discover)
	case strings.ContainsAny(source.Site, " .,=/"):
		d.Reject(key+".site", "%q is not the name of a site, such as Default-First-Site-Name", source.Site)
	}
}

func (d validator) validateURLs(key string, source *Source) {
	if len(source.URL) == 0 && source.Discover == "" {
		d.Reject(key, "is required: ldaps://host, ldap://host or file:export.ldif")
	}
	for _, address := range source.URL {
		if path, isFile := strings.CutPrefix(address, "file:"); isFile {
			source.File = d.Resolve(strings.TrimPrefix(path, "//"))
			if source.File == "" || len(source.URL) > 1 {
				d.Reject(key, "an export is one file, with no other URL beside it")
			}
			continue
		}
		parsed, err := url.Parse(address)
		if err != nil || parsed.Scheme != "ldap" && parsed.Scheme != "ldaps" || parsed.Hostname() == "" ||
			parsed.User != nil || strings.Trim(parsed.Path, "/") != "" || parsed.RawQuery != "" {
			d.Reject(key, "expected ldaps://host[:port], ldap://host[:port] or file:export.ldif")
		}
	}
}

func (d validator) validateBind(key string, source *Source, bind *Bind) {
	if source.File != "" {
		return // a rehearsal may keep the server's settings
	}
	if bind.PasswordFile != "" {
		if !bind.Password.IsZero() {
			d.Reject(key, "set password or password_file, not both")
		}
		text, err := textfile.Read(string(bind.PasswordFile))
		if err != nil && d.NeedsOnly != "" {
			text = yamlconfig.Placeholder(key)
		} else if err != nil {
			d.Reject(key+".password_file", "%v", err)
			return
		}
		bind.Password = secret.NewText(strings.TrimRight(text, "\n"))
	}
	d.KeyPair(key, bind.CertFile, bind.KeyFile)
	if bind.CertFile != "" && source.Plaintext {
		d.Reject(key+".cert_file", "needs TLS, so take out plaintext")
	}
	if bind.Seal {
		d.validateSeal(key, source, bind)
	}
	switch {
	case bind.Keytab != "" && !bind.Password.IsZero():
		d.Reject(key, "set a password or a keytab, not both")
	case bind.Keytab != "" && strings.Count(bind.User, "@") != 1:
		d.Reject(key+".user", "must be the keytab's principal, such as svc-sync@CORP.EXAMPLE")
	case bind.Keytab != "":
	case bind.Krb5Conf != "" && !bind.Seal:
		d.Reject(key+".krb5_conf", "applies only with a keytab, or with seal")
	case bind.User != "" && bind.Password.IsZero():
		d.Reject(key+".password", "is empty, and a directory would take that for an anonymous bind")
	case bind.User == "" && (!bind.Password.IsZero() || source.Type == TypeAD && (bind.CertFile == "" || source.Passwords)):
		d.Reject(key+".user", "is required")
	}
}

func (d validator) validateSeal(key string, source *Source, bind *Bind) {
	switch {
	case slices.ContainsFunc(source.URL, func(address string) bool { return strings.HasPrefix(strings.ToLower(address), "ldaps:") }):
		d.Reject(key+".seal", "takes the place of TLS, and a controller refuses both at once; write ldap:// in url")
	case source.Plaintext:
		d.Reject(key+".seal", "never sends clear text, so take out plaintext")
	case bind.CertFile != "":
		d.Reject(key+".seal", "takes the place of TLS, so take out cert_file")
	case source.Type != TypeAD && bind.Keytab == "":
		d.Reject(key+".seal", "needs a keytab, except with type: ad")
	case bind.User == "" || strings.Contains(bind.User, "="):
		d.Reject(key+".user", `must be name@domain or DOMAIN\name with seal, since Kerberos and NTLM take no DN`)
	}
}

func (d validator) validateScope(key string, source *Source) {
	checkDN := func(key, dn string) {
		if parsed, err := ldap.ParseDN(dn); err != nil || len(parsed.RDNs) == 0 {
			d.Reject(key, `%q is not a DN such as "ou=People,dc=example,dc=com"`, dn)
		}
	}
	if source.BaseDN != "" {
		checkDN(key+".base_dn", source.BaseDN)
	}
	users := &source.Users
	for index, dn := range users.Bases {
		checkDN(fmt.Sprintf("%s.users.bases[%d]", key, index), dn)
	}
	for index, dn := range users.MemberOf {
		if dn == "" || strings.Contains(dn, "=") {
			checkDN(fmt.Sprintf("%s.users.member_of[%d]", key, index), dn)
		}
	}
	if name := users.DisabledAttribute; (name == "") != (users.DisabledValue == "") || name != "" && (!mapping.IsAttributeName(name) || connectors.IsSecret(name)) {
		d.Reject(key+".users.disabled_attribute", "must be the name of an attribute, and go with disabled_value")
	}
	for index, dn := range source.Groups.Bases {
		checkDN(fmt.Sprintf("%s.groups.bases[%d]", key, index), dn)
	}
	d.validateFilter(key+".users.filter", &users.Filter)
	d.validateFilter(key+".groups.filter", &source.Groups.Filter)
	d.validateLocalFilter(key+".users.local_filter", &users.LocalFilter)
	d.validateLocalFilter(key+".groups.local_filter", &source.Groups.LocalFilter)
}

func (d validator) validateLocalFilter(key string, filter *string) {
	d.validateFilter(key, filter)
	if _, err := ldap.CompileFilter(*filter); err == nil && directory.CheckLocalFilter(*filter) != nil {
		d.Reject(key, "has a matching rule that only a server can apply; move that test to filter")
	}
}

func (d validator) validateFilter(key string, filter *string) {
	*filter = strings.TrimSpace(*filter)
	if *filter == "" {
		return
	}
	if !strings.HasPrefix(*filter, "(") {
		*filter = "(" + *filter + ")"
	}
	if _, err := ldap.CompileFilter(*filter); err != nil {
		d.Reject(key, "%q is not an LDAP filter such as (mail=*)", *filter)
	}
}

func (d validator) compileMapping(key string, source *Source) {
	schema := mapping.InetOrgPerson
	switch source.Type {
	case TypeAD:
		schema = mapping.ActiveDirectory
	case TypeSCIM:
		schema = mapping.SCIM
	}
	compile := func(key string, given map[mapping.Field]*string, idAttribute *string, compile func(map[mapping.Field]*string) error) {
		rules := maps.Clone(given)
		if id, ok := rules[mapping.ExternalID]; ok {
			delete(rules, mapping.ExternalID)
			if id == nil || !mapping.IsAttributeName(*id) || connectors.IsSecret(*id) || strings.EqualFold(*id, "dn") {
				d.Reject(key+".external_id", "must be the name of an attribute that never changes")
			} else {
				*idAttribute = *id
			}
		}
		if bad, ok := errors.AsType[*mapping.RuleError](compile(rules)); ok {
			d.Reject(key+"."+string(bad.Field), "%v", bad.Err)
		}
	}
	compile(key+".mapping", source.Mapping, &source.IDAttribute, func(rules map[mapping.Field]*string) (err error) {
		source.Mapper, err = mapping.Compile(mapping.Options{Schema: schema, Domain: source.Domain, Rules: rules})
		return err
	})
	compile(key+".groups.mapping", source.Groups.Mapping, &source.Groups.IDAttribute, func(rules map[mapping.Field]*string) (err error) {
		source.Groups.Mapper, err = mapping.CompileGroups(schema, rules)
		return err
	})
}
