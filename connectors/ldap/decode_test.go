package ldap

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/testbed"
)

func entryMessage(dn string, values ...string) []byte {
	text := func(value string) *ber.Packet {
		return ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, value, "")
	}
	parent := func(class ber.Class, tag ber.Tag, children ...*ber.Packet) *ber.Packet {
		packet := ber.Encode(class, ber.TypeConstructed, tag, nil, "")
		for _, child := range children {
			packet.AppendChild(child)
		}
		return packet
	}
	set := parent(ber.ClassUniversal, ber.TagSet)
	for _, value := range values {
		set.AppendChild(text(value))
	}
	attributes := parent(ber.ClassUniversal, ber.TagSequence, parent(ber.ClassUniversal, ber.TagSequence, text("member"), set))
	return parent(ber.ClassUniversal, ber.TagSequence, ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagInteger, 1, ""),
		parent(ber.ClassApplication, goldap.ApplicationSearchResultEntry, text(dn), attributes)).Bytes()
}

// searchAnswered makes a search that gets these bytes and then its end, with the tap or with the library alone.
func searchAnswered(t *testing.T, answer []byte, tapped bool) (found [][]string, err error) {
	t.Helper()
	near, far := net.Pipe()
	go func() {
		_, _ = ber.ReadPacket(far)
		_, _ = io.Copy(far, bytes.NewReader(append(bytes.Clone(answer), "\x30\x0c\x02\x01\x01\x65\x07\x0a\x01\x00\x04\x00\x04\x00"...)))
		_ = far.Close()
	}()
	s := &server{socket: near}
	s.start(near)
	s.tap.off.Store(!tapped)
	defer s.close()
	result, err := s.find(query{"", anyEntry, nil}.request(goldap.ScopeBaseObject))
	for _, entry := range result.Entries {
		found = append(found, []string{entry.DN})
		for _, attribute := range entry.Attributes {
			found = append(found, append([]string{strings.ToLower(attribute.Name)}, attribute.Values...))
		}
	}
	return found, err
}

func FuzzEntriesAreDecodedAsTheLibraryDoes(f *testing.F) {
	f.Add(entryMessage("cn=a"))
	f.Add(entryMessage("cn=Иван", "", "\xff\x00", strings.Repeat("long", 100)))
	f.Add([]byte("\x30\x84\x00\x00\x00\x14\x02\x01\x01\x64\x84\x00\x00\x00\x0b\x04\x03o=a\x30\x84\x00\x00\x00\x00")) // lengths as Windows writes them
	f.Fuzz(func(t *testing.T, message []byte) {
		id, entry := decodeEntry(message, attributeNames{})
		if _, rest, _ := cutElement(message, tagSequence); entry == nil || len(rest) > 0 || !bytes.Equal(id, []byte{1}) {
			return // the library gets those
		}
		twice := bytes.Repeat(message, 2)
		ours, err := searchAnswered(t, twice, true)
		testbed.Must(t, err)
		theirs, err := searchAnswered(t, twice, false)
		testbed.Must(t, err)
		testbed.Equal(t, "entries", ours, theirs)
	})
}

func TestAnOversizedEntryIsRefusedByItsHeader(t *testing.T) {
	found, err := searchAnswered(t, append(entryMessage("cn=a", "b"), "\x30\x84\x10\x00\x00\x00"...), true)
	testbed.Fails(t, err, "an entry of 256 MiB is greater than the limit of 64 MiB")
	testbed.Equal(t, "what came before", found, [][]string{{"cn=a"}, {"member", "b"}})
}
