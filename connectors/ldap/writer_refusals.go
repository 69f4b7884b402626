package ldap

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
)

var errReplica = &connectors.WriteError{
	Refusal: connectors.RefusedByReplica, Reason: "the server in use is a read-only replica; the source's url must lead to one that takes writes",
}

// isFromReplica recognises how a replica refuses any write: by a referral, or in OpenLDAP's words if it has none to give.
func isFromReplica(err error) bool {
	return goldap.IsErrorWithCode(err, goldap.LDAPResultReferral) ||
		goldap.IsErrorWithCode(err, goldap.LDAPResultUnwillingToPerform) && strings.Contains(err.Error(), "shadow context")
}

// windowsCode starts a controller's message, and says more than the result code.
var windowsCode = regexp.MustCompile(`^[0-9A-Fa-f]{8}`)

// explainWrite returns a *connectors.WriteError if the server has answered.
func explainWrite(err error, password connectors.NewPassword) error {
	result, answered := errors.AsType[*goldap.Error](err)
	if !answered || result.ResultCode >= goldap.ErrorNetwork {
		return err
	}
	message := strings.Trim(fmt.Sprint(result.Err), "\x00\n ")
	// A server's words are fixed, so the gap of a password that was blanked out would give it away.
	quoted := message
	for _, hidden := range []secret.Text{password.Old, password.New} {
		if !hidden.IsZero() && strings.Contains(message, hidden.Reveal()) {
			quoted = ""
		}
	}
	refusal := func(kind connectors.Refusal, reason string) error {
		return &connectors.WriteError{Refusal: kind, Reason: strings.TrimSuffix(reason+": "+quoted, ": ")}
	}
	switch code := strings.ToUpper(windowsCode.FindString(message)); {
	case code == "0000052D":
		return refusal(connectors.RefusedByPolicy, "the password does not meet the domain's rules for length, complexity, history or age")
	case code == "00000056", strings.Contains(message, "verify old password"):
		return errOldPassword
	case code == "00000775":
		return refusal(connectors.RefusedForPerson, "the account is locked out in the directory")
	case code == "00000005", result.ResultCode == goldap.LDAPResultInsufficientAccessRights, strings.Contains(message, "not allowed to change password"):
		return refusal(connectors.RefusedForPerson, "the directory does not allow this person's password to be written")
	case isFromReplica(err):
		return errReplica
	case code == "" && result.ResultCode == goldap.LDAPResultConstraintViolation:
		return refusal(connectors.RefusedByPolicy, "the directory's password policy refuses it")
	}
	return refusal(connectors.RefusedOtherwise, "the directory answers "+goldap.LDAPResultCodeMap[result.ResultCode])
}
