package drs

import (
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/oiweiwei/go-msrpc/msrpc/drsr/drsuapi/v4"

	"github.com/idbridge/idbridge/internal/testbed"
)

// The whole exchange is tested against Samba, in test/.

func TestARequestNamesOneAttributeOfOneObject(t *testing.T) {
	guid := uuid.MustParse("eb2bf6c4-512d-447f-8aa0-cf2499f6980f")
	request, ok := hashRequest(nil, guid).In.GetValue().(*drsuapi.MessageGetNCChangesRequestV8)
	testbed.Equal(t, "is of version 8", ok, true)
	testbed.Equal(t, "object", request.NC.GUID.UUID().String(), guid.String())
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
