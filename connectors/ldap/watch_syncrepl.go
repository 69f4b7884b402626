package ldap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

// gatherFor lets the changes of one script arrive together, so that the guard
// and swaps of logins see them as one.
const gatherFor = 100 * time.Millisecond

// syncMessage is one message of a syncrepl session (RFC 4533).
type syncMessage struct {
	entry    *goldap.Entry
	controls []goldap.Control
}

// syncBatch is what has arrived since the last report.
type syncBatch struct {
	changed map[string]bool
	census  bool
	// refreshed is set once the server has said that it has caught us up.
	refreshed bool
}

func (w *watcher) syncrepl(ctx context.Context) error {
	if len(w.partitions) > 1 || !slices.Contains(w.root.attributes["supportedcontrol"], goldap.ControlTypeSyncRequest) {
		return errUnsupported
	}
	// Other servers resume from a changelog, which may have been trimmed or may cover only a subtree, and do not say so.
	if w.dialect != OpenLDAP {
		w.saved = position{}
	}
	resumed := w.begin("syncrepl", w.server.url)
	if w.dialect == OpenLDAP {
		w.backstop = w.newTimestampWatch()
	}
	// The persistent search has a connection of its own. On a shared one, its
	// unread messages would hold up the replies to our other searches.
	stream, err := dial(ctx, w.options, w.server.url, w.source.pause)
	if err != nil {
		return err
	}
	defer stream.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	search := query{w.partitions[0], anyEntry, []string{w.idAttribute(), "modifyTimestamp"}}
	stream.tap.off.Store(true)
	response := stream.conn.Syncrepl(ctx, search.request(goldap.ScopeWholeSubtree), 64, goldap.SyncRequestModeRefreshAndPersist, w.position.Cookie, false)
	messages := make(chan syncMessage)
	go func() {
		defer close(messages)
		for response.Next() {
			select {
			case messages <- syncMessage{response.Entry(), response.Controls()}:
			case <-ctx.Done():
				return
			}
		}
	}()

	// A server with no log of deletions lists the survivors instead. A census
	// finds who is missing either way, and only after a clean end of the refresh.
	if err := w.followStream(ctx, stream, messages, syncBatch{changed: map[string]bool{}, census: resumed}); err != nil {
		return err
	}
	// The library reports a closed connection as a search that ended well.
	ended, answered := errors.AsType[*goldap.Error](response.Err())
	if !answered || goldap.IsErrorAnyOf(ended, goldap.ErrorNetwork, goldap.LDAPResultBusy, goldap.LDAPResultUnavailable) {
		return errors.New("the server ended the syncrepl session")
	}
	if goldap.IsErrorWithCode(ended, goldap.LDAPResultUnavailableCriticalExtension) {
		return errUnsupported // OpenLDAP lists the control even for databases that do not have it
	}
	if w.reset {
		w.options.Log.Info("the server refuses syncrepl", "error", explainSearch(search.base, ended))
	}
	return fmt.Errorf("%w: %w", errCursorRefused, ended)
}

// followStream returns nil when the messages end.
func (w *watcher) followStream(ctx context.Context, stream *server, messages <-chan syncMessage, batch syncBatch) error {
	quiet, heard := time.NewTicker(min(w.options.Timeout, saveEvery)), time.Now()
	defer quiet.Stop()
	var flush <-chan time.Time
	// pinged is not nil while a ping of the stream is under way. Its answer comes behind the messages, so those are read meanwhile.
	var pinged chan error
	for {
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case message, open := <-messages:
			if !open {
				return ctx.Err()
			}
			heard = time.Now()
			if w.absorb(&batch, message); batch.refreshed && flush == nil {
				flush = time.After(gatherFor)
			}
		case <-flush:
			err = w.report(ctx, batch.changed, batch.census, false)
			batch, flush = syncBatch{changed: map[string]bool{}, refreshed: true}, nil
		case err = <-pinged:
			// Only now is it known that nothing has been missed.
			pinged = nil
			if err == nil && flush == nil {
				err = w.report(ctx, nil, false, false)
			}
		case <-quiet.C:
			// A server that hangs looks just like one with nothing to say.
			if !batch.refreshed && time.Since(heard) >= w.options.Timeout {
				return fmt.Errorf("the server gave no answer within the timeout of %s", w.options.Timeout)
			}
			if pinged != nil || !batch.refreshed {
				continue
			}
			pinged = make(chan error, 1)
			go func(answer chan<- error) { answer <- stream.ping(ctx) }(pinged)
			err = w.server.ping(ctx)
		}
		if err != nil {
			return err
		}
	}
}

func (w *watcher) absorb(batch *syncBatch, message syncMessage) {
	for _, control := range message.controls {
		var cookie []byte
		switch control := control.(type) {
		case *goldap.ControlSyncState:
			cookie = control.Cookie
			if w.backstop != nil && message.entry != nil && (batch.refreshed || !w.reset) && control.State != goldap.SyncStatePresent {
				w.backstop.noteReported(w.server.toRecord(message.entry))
			}
			switch {
			case w.reset && !batch.refreshed, control.State == goldap.SyncStatePresent:
			case w.idAttribute() == "entryuuid":
				batch.changed[control.EntryUUID.String()] = true
			case message.entry != nil:
				batch.changed[w.id(w.server.toRecord(message.entry))] = true // a deletion has no id, which asks for a census
			}
		case *goldap.ControlSyncInfo:
			switch {
			case control.RefreshDelete != nil:
				cookie, batch.refreshed = control.RefreshDelete.Cookie, batch.refreshed || control.RefreshDelete.RefreshDone
			case control.RefreshPresent != nil:
				cookie, batch.refreshed = control.RefreshPresent.Cookie, batch.refreshed || control.RefreshPresent.RefreshDone
			case control.SyncIdSet != nil:
				cookie, batch.census = control.SyncIdSet.Cookie, true
			}
		}
		// The library decodes a bare new cookie as empty. The older one only replays a little.
		if len(cookie) > 0 {
			w.position.Cookie = cookie
		}
	}
}
