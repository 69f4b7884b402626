package ldap

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	goldap "github.com/go-ldap/ldap/v3"
)

// maxMessageBytes holds a group of a million members with short DNs.
const maxMessageBytes = 64 << 20

// entryTap sits between a connection and the library, and decodes the entries of searches itself. For each search, the
// library gets one placeholder in place of them all, which redeem exchanges for them. Every other message passes as it is.
type entryTap struct {
	net.Conn
	from *bufio.Reader
	// off is set for a connection whose entries are needed one by one.
	off atomic.Bool
	// buffer is used again for each message, and unread is what the library has yet to take of the last.
	buffer, unread []byte
	// mark starts the DN of a placeholder, and the message's id ends it.
	mark  string
	names attributeNames

	mu      sync.Mutex
	entries map[string][]*goldap.Entry
}

func newEntryTap(transport net.Conn) *entryTap {
	return &entryTap{Conn: transport, from: bufio.NewReaderSize(transport, 32<<10), mark: rand.Text(), names: attributeNames{}, entries: map[string][]*goldap.Entry{}}
}

func (t *entryTap) Read(into []byte) (int, error) {
	for len(t.unread) == 0 {
		message, err := t.readMessage()
		if err != nil {
			return 0, err
		}
		t.unread = t.divert(message)
	}
	count := copy(into, t.unread)
	t.unread = t.unread[count:]
	return count, nil
}

// readMessage refuses an oversized message by its header.
func (t *entryTap) readMessage() ([]byte, error) {
	const longestHeader, keptBytes = 6, 1 << 20 // every message is longer than that header
	start, err := t.from.Peek(longestHeader)
	if err != nil {
		return nil, err
	}
	header, size := berHeader(start)
	switch {
	case header == 0 || start[0] != tagSequence:
		return nil, errNotLDAP
	case size > maxMessageBytes:
		return nil, fmt.Errorf("an entry of %d MiB is greater than the limit of %d MiB", size>>20, maxMessageBytes>>20)
	}
	message := slices.Grow(t.buffer[:0], header+int(size))[:header+int(size)]
	if size < keptBytes {
		t.buffer = message
	}
	_, err = io.ReadFull(t.from, message)
	return message, err
}

// divert returns what the library is to get for a message.
func (t *entryTap) divert(message []byte) []byte {
	if t.off.Load() {
		return message
	}
	id, entry := decodeEntry(message, t.names)
	if entry == nil {
		return message
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	earlier := t.entries[string(id)]
	if t.entries[string(id)] = append(earlier, entry); earlier != nil {
		return nil
	}
	element := func(tag byte, parts ...[]byte) []byte {
		content := slices.Concat(parts...)
		return append([]byte{tag, byte(len(content))}, content...) //nolint:gosec // all are short
	}
	return element(tagSequence, element(tagInteger, id), element(tagEntry, element(tagText, []byte(t.mark), id), element(tagSequence)))
}

// redeem puts a search's entries in the place of its placeholder.
func (t *entryTap) redeem(result *goldap.SearchResult) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for index, entry := range result.Entries {
		if id, isPlaceholder := strings.CutPrefix(entry.DN, t.mark); isPlaceholder {
			result.Entries = slices.Replace(result.Entries, index, index+1, t.entries[id]...)
			delete(t.entries, id)
			return
		}
	}
}

// find runs one search on the connection. Its result is never nil, and holds whatever came before an error.
func (s *server) find(request *goldap.SearchRequest) (*goldap.SearchResult, error) {
	result, err := s.conn.Search(request)
	if result == nil {
		return &goldap.SearchResult{}, err
	}
	s.tap.redeem(result)
	return result, err
}
