package mapping

import (
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
)

// bothOrders returns a GUID, and what it becomes when Windows's little-endian layout is taken for the other.
func bothOrders(guid uuid.UUID) [2]uuid.UUID { return [2]uuid.UUID{guid, connectors.SwapGUID(guid)} }

var base64Forms = []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.URLEncoding, base64.RawURLEncoding}

// Spellings returns each way in which another tool may have written an id,
// starting with the id itself. Only a GUID in our own spelling has others.
func Spellings(id string) []string {
	spellings := []string{id}
	guid, err := uuid.Parse(id)
	if err != nil || guid.String() != id {
		return spellings
	}
	for _, ordered := range bothOrders(guid) {
		for _, text := range []string{ordered.String(), "{" + ordered.String() + "}", hex.EncodeToString(ordered[:])} {
			spellings = append(spellings, text, strings.ToUpper(text))
		}
		for _, form := range base64Forms {
			spellings = append(spellings, form.EncodeToString(ordered[:]))
		}
	}
	slices.Sort(spellings[1:])
	return append([]string{id}, slices.DeleteFunc(slices.Compact(spellings[1:]), func(other string) bool { return other == id })...)
}

// Readings returns the ids, in our own spelling, that an external id may stand for.
// It has none unless it spells a GUID.
func Readings(externalID string) []string {
	guid, err := uuid.Parse(externalID)
	for index := 0; err != nil && index < len(base64Forms); index++ {
		if raw, decodeErr := base64Forms[index].DecodeString(externalID); decodeErr == nil {
			guid, err = uuid.FromBytes(raw)
		}
	}
	if err != nil {
		return nil
	}
	orders := bothOrders(guid)
	return []string{orders[0].String(), orders[1].String()}
}
