// Package agent translates the configuration of the vendor's Sync Agent into
// ours. It lists whatever has no equivalent, and copies no password.
package agent

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Translation is a configuration, and what is left for a person to look at.
type Translation struct {
	Config string   `json:"config"`
	Notes  []string `json:"notes"`
}

type translator struct {
	settings
	// folder is where the agent looks for files.
	folder string
	out    strings.Builder
	notes  []string
	err    error
}

// Translate takes the text of the agent's config.yaml, and the folder that it lies in.
func Translate(text, folder string) (Translation, error) {
	given, err := parse(text)
	if err != nil {
		return Translation{}, err
	}
	if !given.has("userpool_id") || !given.has("ldap") && !given.has("drsr") {
		return Translation{}, errors.New("it lacks userpool_id or ldap, so it is not the agent's configuration")
	}
	t := &translator{settings: given, folder: cmp.Or(given.take("working_directory"), folder)}
	t.cloud()
	t.source()
	t.leftovers()
	header := "# Translated from the Sync Agent's configuration. Run \"idbridge check\", then \"idbridge plan\".\n"
	for _, note := range t.notes {
		header += "# - " + strings.Map(func(char rune) rune {
			if !unicode.IsPrint(char) {
				return ' '
			}
			return char
		}, note) + "\n"
	}
	return Translation{Config: header + "\n" + t.out.String(), Notes: t.notes}, t.err
}

func (t *translator) note(format string, args ...any) {
	t.notes = append(t.notes, fmt.Sprintf(format, args...))
}

func (t *translator) fail(format string, args ...any) {
	t.err = cmp.Or(t.err, fmt.Errorf(format, args...))
}

func (t *translator) line(depth int, text string) {
	t.out.WriteString(strings.Repeat("  ", depth) + text + "\n")
}

var variable = regexp.MustCompile(`\$\{[A-Za-z_]\w*\}`)

// quote keeps text as it is, even if it looks like one of our variables.
func quote(text string) string { return strconv.Quote(variable.ReplaceAllString(text, "$$$0")) }

// set writes a key, unless its value is empty.
func (t *translator) set(depth int, key, value string) {
	if value != "" {
		t.line(depth, key+": "+quote(value))
	}
}

func (t *translator) setList(depth int, key string, values []string) {
	if len(values) > 0 {
		t.line(depth, key+":")
	}
	for _, value := range values {
		t.line(depth+1, "- "+quote(value))
	}
}

// path resolves a bare file name as the agent does.
func (t *translator) path(key string) string {
	name := t.take(key)
	switch {
	case name == "", strings.HasPrefix(name, "/"), strings.HasPrefix(name, `\`), strings.Contains(name, ":"):
		return name
	case strings.Contains(t.folder, `\`):
		return strings.TrimSuffix(t.folder, `\`) + `\` + name
	}
	return strings.TrimSuffix(t.folder, "/") + "/" + name
}

func (t *translator) cloud() {
	t.line(0, "hub:")
	t.set(1, "userpool_id", t.take("userpool_id"))
	if key := t.path("cloud_credentials_file_path"); t.flag("use_metadata_service") {
		t.line(1, "metadata: true")
	} else {
		t.set(1, "key_file", cmp.Or(key, "sa-key.json"))
	}
	level := map[string]string{"debug": "debug", "info": "info", "warn": "warn", "warning": "warn", "": "info"}[strings.ToLower(t.take("logger.level"))]
	t.line(0, "log:")
	t.line(1, "level: "+cmp.Or(level, "error"))
	if t.take("logger.format") == "json" {
		t.line(1, "format: json")
	}
}

const (
	syncSettings = "sync_settings."
	ldapSettings = syncSettings + "ldap_settings."
)

func (t *translator) source() {
	isDomain := !t.has(syncSettings+"ldap_settings") || t.readsDomainByLDAP()
	t.line(0, "sources:")
	t.line(1, "- name: corp")
	t.line(2, "type: "+map[bool]string{true: "ad", false: "ldap"}[isDomain])
	t.connection(isDomain)
	t.set(2, "domain", cmp.Or(t.take(syncSettings+"replacement_domain"), strings.TrimSpace(t.settings[syncSettings+"filter.domain"])))
	t.line(2, "passwords: true")
	if t.flag("enable_password_writeback") {
		t.line(2, "writeback: {}")
		t.note("enable_password_writeback: bind.user writes passwords too, as in the agent. An account of its own in writeback.bind is safer.")
	}
	if isDomain {
		t.note("Accounts with adminCount=1 keep the password that they have, and get no new one unless you set privileged_passwords: true.")
	} else if interval := t.take(syncSettings + "interval"); interval != "" {
		if _, err := strconv.Atoi(interval); err == nil {
			interval += "s"
		}
		t.set(2, "schedule", "@every "+interval)
	}
	t.line(2, fmt.Sprint("adopt: ", t.flag(syncSettings+"allow_to_capture_users")))
	switch behaviour := strings.ToLower(t.take(syncSettings + "remove_user_behavior")); behaviour {
	case "block":
		t.line(2, "on_remove: suspend")
		t.note("A group that leaves scope is emptied, and not deleted as the agent does.")
	case "remove", "":
		t.line(2, "on_remove: delete   # as the agent does; suspend can be undone")
	default:
		t.fail("sync_settings.remove_user_behavior must be remove or block")
	}
	t.scope()
}

// readsDomainByLDAP reports whether ldap_settings describe a domain, as they do for Samba. It takes out what type: ad implies.
func (t *translator) readsDomainByLDAP() bool {
	implied := map[string]string{"user_object_class": "user", "external_id_attribute": "objectGUID", "account_disabled_attribute": "userAccountControl"}
	isDomain := strings.EqualFold(t.settings[ldapSettings+"external_id_attribute"], "objectSid")
	for key, value := range implied {
		if strings.EqualFold(t.settings[ldapSettings+key], value) {
			isDomain = true
			t.take(ldapSettings + key)
		}
	}
	if !isDomain {
		return false
	}
	if !t.has(ldapSettings + "account_disabled_attribute") {
		t.take(ldapSettings + "account_disabled_value")
		t.take(ldapSettings + "account_enabled_value")
	}
	t.take(ldapSettings + "password_attribute")
	t.note("ldap_settings describe a domain, so this is type: ad. Hashes come by replication, for which bind.user needs the rights; or set passwords: false.")
	return true
}

func (t *translator) connection(isDomain bool) {
	host, replication := t.take("ldap.host"), t.take("drsr.host")
	host = cmp.Or(host, replication)
	if !strings.Contains(host, "://") {
		host = "ldaps://" + host
	}
	address, err := url.Parse(host)
	if err != nil || address.Hostname() == "" {
		t.fail("ldap.host is not an address such as ldaps://dc1.corp.example:636")
		return
	}
	t.set(2, "url", address.Scheme+"://"+address.Host)
	t.set(2, "ca_file", t.path("ldap.certificate_path"))
	if address.Scheme == "ldap" {
		t.note("ldap.host: idbridge uses StartTLS on ldap://. Without a certificate on the server, it needs bind.seal: true for Active Directory, or plaintext: true.")
	}
	if replication != "" && !strings.EqualFold(replication, address.Hostname()) {
		t.note("drsr.host: hashes come from the controller that url names.")
	}
	user, replicator := t.take("ldap.username"), t.take("drsr.username")
	if user != "" && replicator != "" && !strings.EqualFold(user, replicator) {
		t.note("drsr.username: one account does both, so bind.user needs the replication rights.")
	}
	t.take("ldap.password")
	t.take("drsr.password")
	t.line(2, "bind:")
	kerberos := slices.Contains([]bool{t.flag("ldap.use_kerberos"), t.flag("drsr.use_kerberos")}, true)
	if kerberos && !t.has("kerberos.keytab_path") {
		t.note("use_kerberos: Kerberos needs bind.keytab, so this binds with a password.")
	} else if kerberos {
		t.set(3, "user", t.qualify(cmp.Or(t.take("kerberos.principal"), user), true))
		t.set(3, "keytab", t.path("kerberos.keytab_path"))
		t.set(3, "krb5_conf", t.krb5Conf())
		return
	}
	name := map[bool]string{true: "AD_PASSWORD", false: "LDAP_PASSWORD"}[isDomain]
	t.set(3, "user", t.qualify(cmp.Or(user, replicator, "svc-sync"), isDomain))
	t.line(3, `password: "${`+name+`}"`)
	t.note("No password is copied: set the environment variable %s.", name)
}

// krb5Conf is the system's file if the agent is told none.
func (t *translator) krb5Conf() string {
	if path := t.path("kerberos.krb5_config_path"); path != "" {
		return path
	}
	path := cmp.Or(os.Getenv("KRB5_CONFIG"), "/etc/krb5.conf")
	t.note("kerberos.krb5_config_path is not set, so the agent reads %s. If the directory's server is the KDC, bind.krb5_conf can go.", path)
	return path
}

// qualify adds the domain to a bare account name, which a bind needs.
func (t *translator) qualify(user string, needed bool) string {
	if domain := t.settings[syncSettings+"filter.domain"]; needed && domain != "" && !strings.ContainsAny(user, `@\=`) {
		return user + "@" + domain
	}
	return user
}

// counterparts say what to do about the settings that have no equivalent.
var counterparts = map[string]string{
	"dry_run.enabled":           `use "idbridge plan"`,
	"check_config_permissions":  `"idbridge check" tests them`,
	"replication_tokens_path":   "the store keeps the cursors",
	"ldap.insecure_skip_verify": "the certificate is always verified, so set ca_file",
	"ldap.use_windows_identity": "give an account with a password or a keytab",
	"drsr.use_windows_identity": "give an account with a password or a keytab",
	"logger.file":               "the log goes to stderr",
	syncSettings + "interval":   "changes are followed as they happen, with a full run each hour",

	syncSettings + "skip_unchanged_password_updates": "a hash is sent only when it has changed",
	ldapSettings + "delta_sync_mode":                 "changes are followed as they happen",
	ldapSettings + "password_attribute":              "hashes are read from sambaNTPassword, ipaNTHash and userPassword",
}

// leftovers names keys and never values, since one that we do not know may hold a secret.
func (t *translator) leftovers() {
	var notes []string
	for key, value := range t.settings {
		if strings.HasPrefix(key, "logger.file.") {
			key = "logger.file"
		}
		switch {
		case strings.EqualFold(value, "false"), value == "":
		case strings.HasPrefix(key, "ldap.password"), strings.HasPrefix(key, "drsr.password"):
			notes = append(notes, "Further settings of password writeback have no equivalent.")
		case counterparts[key] != "":
			notes = append(notes, fmt.Sprintf("%s has no equivalent: %s.", key, counterparts[key]))
		default:
			notes = append(notes, key+" has no equivalent.")
		}
	}
	t.notes = append(t.notes, slices.Compact(slices.Sorted(slices.Values(notes)))...)
}
