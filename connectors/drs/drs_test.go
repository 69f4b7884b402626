package drs

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/oiweiwei/go-msrpc/msrpc/drsr/drsuapi/v4"
	"github.com/oiweiwei/go-msrpc/msrpc/dtyp"

	"github.com/idbridge/idbridge/internal/testbed"
)

// The whole exchange is tested against Samba, in test/.

func TestARequestNamesOneAttributeOfOneObject(t *testing.T) {
	guid := uuid.MustParse("eb2bf6c4-512d-447f-8aa0-cf2499f6980f")
	destination := uuid.UUID{0: 1, 15: 2}
	request, ok := hashRequest(nil, destination, guid).In.GetValue().(*drsuapi.MessageGetNCChangesRequestV8)
	testbed.Equal(t, "is of version 8", ok, true)
	testbed.Equal(t, "object", request.NC.GUID.UUID().String(), guid.String())
	testbed.Equal(t, "destination", (*dtyp.GUID)(request.DSAObjectDestination).UUID().String(), destination.String())
	var attributes []string
	for _, attribute := range request.PartialAttributeSet.PartialAttribute {
		// Windows reads the set through this table, which Samba does not need.
		oid, err := request.PrefixTableDestination.Build().AttributeToOID(attribute)
		testbed.Must(t, err)
		attributes = append(attributes, oid.String())
	}
	testbed.Equal(t, "attributes", attributes, []string{"1.2.840.113556.1.4.90"})
}

func TestKrbtgtIsRefusedBeforeAnyConnection(t *testing.T) {
	_, err := New(Options{Timeout: time.Second}).NTHash(t.Context(), "127.0.0.1", "svc", uuid.UUID{}, 502)
	testbed.Fails(t, err, "built-in account")
}

func TestAWrongKeyGivesNoHash(t *testing.T) {
	_, err := decryptHash([]byte("not the session key"), 1100, make([]byte, 36))
	testbed.Fails(t, err, "checksum")
	_, err = decryptHash(nil, 1100, make([]byte, 20))
	testbed.Fails(t, err, "wrong length")
}

func TestAnExtendedResultIsNotTakenForAnAccountWithoutAHash(t *testing.T) {
	for result, want := range map[uint32]string{4: "did not return the account", 6: "extended result 6", 15: "access is denied"} {
		_, err := encryptedHash(&drsuapi.MessageGetNCChangesReplyV6{ExtendedReturn: result}, uuid.UUID{})
		testbed.Fails(t, err, want)
	}
}

func TestARefusedAccountIsNotTriedByRPC(t *testing.T) {
	client := New(Options{Timeout: time.Second})
	client.SetAccountCheck(func(context.Context) error { return errors.New("the password is wrong") })
	_, err := client.NTHash(t.Context(), "127.0.0.1", "svc", uuid.UUID{}, 1100)
	testbed.Equal(t, "error", err.Error(), "replication from 127.0.0.1: the password is wrong")
}
