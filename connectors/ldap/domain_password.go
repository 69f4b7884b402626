package ldap

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"strconv"
	"time"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
)

// Replicator fetches NT hashes from a domain controller, which never gives them over LDAP.
type Replicator interface {
	// NTHash returns an account's hash in hex, or nothing if it has none. The
	// name is the controller's form of the bind account.
	NTHash(ctx context.Context, host, bindName string, guid uuid.UUID, rid uint32) (secret.Text, error)
}

// controllerReplicator is a Replicator that can also be told the objectGUID of the controller's NTDS Settings.
type controllerReplicator interface {
	SetController(host string, settings uuid.UUID)
}

// domainPassword describes an account's password without fetching it.
func (s *session) domainPassword(entry record, protected protectedAccounts) connectors.Password {
	if s.isSystemEntry(entry) {
		return connectors.Password{Unusable: "it is a system account"}
	}
	if why := s.whyPrivileged(entry, protected); why != "" {
		return connectors.Password{Unusable: why}
	}
	flags, _ := accountControl(entry)
	if flags&smartCardRequired != 0 {
		return connectors.Password{Unusable: "the account must sign in with a smart card"}
	}
	const lastYear = 2105
	var password connectors.Password
	lastSet := entry.value("pwdlastset")
	ticks, _ := strconv.ParseInt(lastSet, 10, 64)
	if setAt := time.Unix(connectors.FileTimeSeconds(ticks), 0).UTC(); setAt.Unix() > 0 && setAt.Year() <= lastYear {
		password.SetAt = setAt
	}
	password.MustChange = lastSet == "0" && flags&passwordNeverExpires == 0

	version, readable := passwordStamp([]byte(entry.value("replpropertymetadata")))
	if !readable {
		// pwdLastSet stays 0 over a second reset, so then any change may be one.
		if version = lastSet; password.SetAt.IsZero() {
			version += "/" + entry.value("usnchanged")
		}
	}
	// A read-only controller gets the stamp of a secret without its time.
	password.Version, password.Vague = secret.NewText("version "+version), s.readOnly
	return password
}

// passwordStamp finds unicodePwd's replication stamp in replPropertyMetaData.
// It changes with every password, and is the same on every writable controller.
func passwordStamp(metadata []byte) (stamp string, readable bool) {
	const (
		headerBytes = 16
		// An item is the attribute's id, then its stamp (version, time, origin
		// and the origin's sequence number), then a number local to one controller.
		itemBytes, stampStart, stampEnd = 48, 4, 40
		unicodePwd                      = 0x9005a
	)
	if len(metadata) < headerBytes || binary.LittleEndian.Uint32(metadata) != 1 {
		return "", false
	}
	for items := metadata[headerBytes:]; len(items) >= itemBytes; items = items[itemBytes:] {
		if binary.LittleEndian.Uint32(items) == unicodePwd {
			return string(items[stampStart:stampEnd]), true
		}
	}
	return "", false
}

// replicate adds the hash to a password's description. It asks the controller
// that gave the description, since another may still have the hash before.
func (s *session) replicate(ctx context.Context, entry record, password connectors.Password) (connectors.Password, error) {
	guid := entry.value("objectguid")
	rid, hasRID := relativeID(entry)
	if !hasRID || len(guid) != len(uuid.UUID{}) {
		return password, errors.New("the bind account may not read the entry's objectSid and objectGUID")
	}
	bindName, err := s.bindName(ctx)
	if err != nil {
		return password, err
	}
	if replicator, ok := s.options.Replicator.(controllerReplicator); ok && len(s.settingsGUID) == len(uuid.UUID{}) {
		replicator.SetController(s.server.host, connectors.SwapGUID(uuid.UUID([]byte(s.settingsGUID))))
	}
	hash, err := s.options.Replicator.NTHash(ctx, s.server.host, bindName, connectors.SwapGUID(uuid.UUID([]byte(guid))), rid)
	if err != nil {
		return password, err
	}
	fetched := connectors.Password{Unusable: "the account has no NT hash"}
	if !hash.IsZero() {
		fetched = ntPassword(hash)
	}
	password.Unusable, password.Type, password.Hash = fetched.Unusable, fetched.Type, fetched.Hash
	return password, nil
}

// bindName returns the bind account as DOMAIN\name, the form that NTLM takes
// whichever way the configuration spells it.
func (s *session) bindName(ctx context.Context) (string, error) {
	s.ntlmName.Lock()
	defer s.ntlmName.Unlock()
	if s.ntlmName.value != "" {
		return s.ntlmName.value, nil
	}
	user := s.options.BindUser
	var account record
	var err error
	if len(parseDN(user)) > 1 {
		account, _, err = s.server.get(ctx, user, []string{"sAMAccountName", "msDS-PrincipalName"})
	} else {
		_, err = s.searchPartitions(ctx, anyValue("userPrincipalName", user), []string{"sAMAccountName", "msDS-PrincipalName"}, func(page []record) error {
			account = page[0]
			return nil
		})
	}
	if err != nil {
		return "", err
	}
	s.ntlmName.value = cmp.Or(account.value("msds-principalname"), account.value("samaccountname"), user)
	return s.ntlmName.value, nil
}
