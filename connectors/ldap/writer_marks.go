package ldap

import (
	"context"
	"strconv"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
)

// Complete does what goes with a password that has been written, and may be repeated. It returns what it could not do.
func (t *Target) Complete(ctx context.Context, password connectors.NewPassword) (note string) {
	var notes []string
	replace := func(failure, name string, values ...string) {
		request := goldap.NewModifyRequest(t.Entry.DN, nil)
		request.Replace(name, values)
		if t.connect(ctx) != nil || t.session.server.modify(ctx, request) != nil {
			notes = append(notes, failure+", as "+name+" cannot be written")
		}
	}
	const stillAsked = "the directory still asks for a new password"
	name, mark := t.session.dialect.mustChangeMark()
	isMarked := func() bool { return strings.EqualFold(t.stored.value(strings.ToLower(name)), mark) }
	switch inDomain, isReset := t.session.dialect == ActiveDirectory, password.Old.IsZero(); {
	case name == "", inDomain && isReset: // the mark went with the reset
	case password.MustChange:
		replace("the directory does not ask for a new password", name, mark)
	// Without a password policy nothing else takes the mark away, and the pool would ask for a new password for ever.
	case !inDomain && t.session.dialect != DS389 && isMarked() && t.Read(ctx) == nil && isMarked():
		replace(stillAsked, name)
	}
	if !password.MustChange && t.stored.value("sambapwdlastset") == "0" {
		replace(stillAsked, "sambaPwdLastSet", strconv.FormatInt(time.Now().Unix(), 10))
	}
	// Without a plug-in that keeps it up, the old password would go on working for whatever uses the NT hash.
	if t.stored.value("sambantpassword") != "" && t.Read(ctx) == nil && t.HasOutdatedHash(password.New) {
		replace("the NT hash is still the old password's", "sambaNTPassword", secret.NTHash(password.New.Reveal()).Reveal())
	}
	return strings.Join(notes, "; ")
}

// mustChangeMark returns the attribute and the value that have a directory ask for a new password.
func (d Dialect) mustChangeMark() (name, value string) {
	switch d {
	case FreeIPA: // which expires every reset by itself
		return "", ""
	case ActiveDirectory:
		return "pwdLastSet", "0"
	case DS389:
		return "passwordExpirationTime", "19700101000000Z"
	default:
		return "pwdReset", "TRUE"
	}
}
