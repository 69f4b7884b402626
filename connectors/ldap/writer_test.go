package ldap

import (
	"errors"
	"strings"
	"testing"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestARefusedWriteGoesByItsInnerCode(t *testing.T) {
	for _, test := range []struct {
		code    uint16
		message string
		want    connectors.Refusal
	}{
		{19, "0000052D: AtrErr: problem 1005 (CONSTRAINT_ATT_TYPE)", connectors.RefusedByPolicy},
		{53, "0000052D: SvcErr: problem 5003 (WILL_NOT_PERFORM)", connectors.RefusedByPolicy},
		{19, "00000056: AtrErr: problem 1005", connectors.RefusedOldPassword},
		{19, "00000005: AtrErr: problem 1005", connectors.RefusedForPerson},
		{53, "0000001F: SvcErr: problem 5003", connectors.RefusedOtherwise},
		{19, "Password New-pass-1 is too simple", connectors.RefusedByPolicy},
		{53, "user is not allowed to change password", connectors.RefusedForPerson},
	} {
		err := explainWrite(goldap.NewError(test.code, errors.New(test.message)), connectors.NewPassword{New: secret.NewText("New-pass-1")})
		refused, _ := errors.AsType[*connectors.WriteError](err)
		testbed.Equal(t, test.message, []any{refused.Refusal, strings.Contains(refused.Reason, "New-pass-1")}, []any{test.want, false})
	}
	_, sure := errors.AsType[*connectors.WriteError](explainWrite(goldap.NewError(goldap.ErrorNetwork, errors.New("closed")), connectors.NewPassword{}))
	testbed.Equal(t, "a lost answer is a refusal", sure, false)
}

func TestAReasonDoesNotLetThePasswordBeGuessed(t *testing.T) {
	err := explainWrite(goldap.NewError(19, errors.New("Password fails quality checking policy")), connectors.NewPassword{New: secret.NewText("quality")})
	testbed.Equal(t, "reason", err.Error(), "the directory's password policy refuses it")
}

func TestAWriteToAReplicaNamesTheCure(t *testing.T) {
	for code, message := range map[uint16]string{goldap.LDAPResultUnwillingToPerform: "shadow context; no update referral", goldap.LDAPResultReferral: ""} {
		testbed.Contains(t, explainWrite(goldap.NewError(code, errors.New(message)), connectors.NewPassword{}).Error(), "read-only replica", "url")
	}
}

func TestFreeIPAsAdministratorsGetNoWriteback(t *testing.T) {
	for group, want := range map[string]bool{"cn=admins,cn=groups": true, "cn=helpdesk,cn=roles": true, "cn=ipausers,cn=groups": false} {
		stored := record{dn: "uid=ann,dc=corp", attributes: map[string][]string{"memberof": {group + ",cn=accounts,dc=corp"}}}
		why, err := (&session{dialect: FreeIPA}).whyNotWritten(t.Context(), stored, connectors.Entry{}, true)
		testbed.Must(t, err)
		testbed.Equal(t, group, why != "", want)
	}
}

func FuzzSecurityDescriptor(f *testing.F) {
	const sid = "\x01\x01\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00"
	f.Add([]byte(strings.Repeat("\x00", 16) + "\x14\x00\x00\x00" + strings.Repeat("\x00", 8) + "\x00\x00\x14\x00\x00\x01\x00\x00" + sid))
	f.Fuzz(func(t *testing.T, descriptor []byte) {
		if grantsRight(descriptor, []string{sid}, resetPasswordRight) && !strings.Contains(string(descriptor), sid) {
			t.Error("a right is granted to a SID that is not named")
		}
	})
}
