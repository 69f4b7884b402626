package ldap

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

func (s *session) revisionAttributes() []string {
	switch s.dialect {
	case ActiveDirectory:
		return []string{"whenChanged", "uSNChanged"}
	case DS389, FreeIPA:
		return []string{"modifyTimestamp"}
	}
	return []string{"entryCSN", "modifyTimestamp"}
}

// revision returns the finest stamp that an entry has.
func (s *session) revision(entry record) connectors.Revision {
	if s.dialect != ActiveDirectory {
		if revision := parseCSN(entry.value("entrycsn")); !revision.IsZero() {
			return revision
		}
		return connectors.Revision{At: unixOrZero(entry.value("modifytimestamp"))}
	}
	revision := connectors.Revision{At: unixOrZero(entry.value("whenchanged"))}
	// An export does not say which controller its numbers are from.
	if usn, known := parseNumber(entry.value("usnchanged")); known && s.server != nil {
		revision.Serial, revision.Origin, revision.Local = usn, s.invocationID, true
	}
	return revision
}

func unixOrZero(generalized string) int64 { return max(parseTime(generalized).Unix(), 0) }

// parseCSN reads a change sequence number of OpenLDAP: a time, a count, a server's id and another count.
func parseCSN(csn string) connectors.Revision {
	stamp, rest, _ := strings.Cut(csn, "#")
	_, rest, _ = strings.Cut(rest, "#")
	server, _, whole := strings.Cut(rest, "#")
	moment := parseTime(stamp)
	if !whole || moment.Unix() <= 0 {
		return connectors.Revision{}
	}
	// A part of the value would keep all of it in memory.
	return connectors.Revision{At: moment.Unix(), Serial: moment.UnixMicro(), Origin: strings.Clone(server)}
}

// originOf spells an invocation id briefly, since every stored person has one.
func originOf(invocationID string) string {
	return base64.RawStdEncoding.EncodeToString([]byte(invocationID[:min(len(invocationID), 9)]))
}

// identifyController finds the id under which a controller counts its changes.
// One that is restored from a backup takes a new id.
func (s *session) identifyController(ctx context.Context) error {
	name := s.root.value("dsservicename")
	var settings record
	if name != "" {
		var err error
		if settings, _, err = s.server.get(ctx, name, []string{"invocationId", "objectGUID", "msDS-isRODC"}); err != nil && !s.server.alive() {
			return err
		}
	}
	const partialSecrets = "1.2.840.113556.1.4.1920" // which Samba does not announce
	s.readOnly = slices.Contains(s.root.attributes["supportedcapabilities"], partialSecrets) || strings.EqualFold(settings.value("msds-isrodc"), "TRUE")
	name, s.settingsGUID = cmp.Or(name, s.server.url), settings.value("objectguid")
	s.controller = fmt.Sprintf("%s %x", name, settings.value("invocationid"))
	s.invocationID = cmp.Or(originOf(settings.value("invocationid")), name)
	return nil
}

// reportPosition answers the context's request, if it has one.
func (s *session) reportPosition(ctx context.Context) error {
	position, err := s.position(ctx)
	if request, asked := connectors.PositionRequestOf(ctx); asked && err == nil {
		request.Report(position)
	}
	return err
}

// position is zero unless the context asks for it.
func (s *session) position(ctx context.Context) (position connectors.Position, err error) {
	request, asked := connectors.PositionRequestOf(ctx)
	if !asked {
		return position, nil
	}
	position = connectors.Position{Server: "the export", Origin: s.invocationID, Revisions: map[string]connectors.Revision{}}
	if s.server != nil {
		position.Server = s.server.url
	}
	if position.Vector, err = s.vector(ctx); err != nil {
		return position, err
	}
	entries, err := s.getAll(ctx, request.Entries, s.revisionAttributes())
	for dn, entry := range entries {
		position.Revisions[dn] = s.revision(entry)
	}
	return position, err
}

// vector reads the server's own account of what it has received. 389 Directory
// Server shows that only to its administrator.
func (s *session) vector(ctx context.Context) (map[string]int64, error) {
	if file, isExport := s.directory.(*export); isExport {
		return csnVector(file.first(ctx)), nil
	}
	top, err := s.getAll(ctx, s.partitions[:1], []string{"contextCSN", "replUpToDateVector"})
	if err != nil || s.dialect != ActiveDirectory {
		return csnVector(top[s.partitions[0]]), err
	}
	vector := parseUpToDateVector([]byte(top[s.partitions[0]].value("repluptodatevector")))
	if s.readOnly {
		delete(vector, s.invocationID) // nothing replicates out of it, so no other controller could ever catch up with its numbers
		return vector, nil
	}
	highest, err := s.highestUSN(ctx)
	if err != nil && !s.server.alive() {
		return nil, err
	}
	vector[s.invocationID] = highest
	return vector, nil
}

func (s *session) highestUSN(ctx context.Context) (int64, error) {
	root, _, err := s.server.get(ctx, "", []string{"highestCommittedUSN"})
	highest, _ := parseNumber(root.value("highestcommittedusn"))
	return highest, err
}

func csnVector(top record) map[string]int64 {
	vector := map[string]int64{}
	for _, csn := range top.attributes["contextcsn"] {
		if revision := parseCSN(csn); !revision.IsZero() {
			vector[revision.Origin] = revision.Serial
		}
	}
	return vector
}

// parseUpToDateVector reads UPTODATE_VECTOR_V1_EXT or V2_EXT of MS-DRSR. Each
// cursor starts with an invocation id and a sequence number.
func parseUpToDateVector(value []byte) map[string]int64 {
	const headerBytes, idBytes = 16, 16
	vector := map[string]int64{}
	if len(value) < headerBytes {
		return vector
	}
	cursorBytes := map[uint32]int{1: 24, 2: 32}[binary.LittleEndian.Uint32(value)]
	for cursors := value[headerBytes:]; cursorBytes > 0 && len(cursors) >= cursorBytes; cursors = cursors[cursorBytes:] {
		vector[originOf(string(cursors[:idBytes]))] = int64(binary.LittleEndian.Uint64(cursors[idBytes:])) //nolint:gosec // the protocol's number is signed
	}
	return vector
}
