package writeback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// The outcomes. All but the first are the cloud's codes.
const (
	written  = "written"
	denied   = "permission_denied"
	violates = "password_policy_violation"
	tooLate  = "deadline_exceeded"
	unknown  = "unknown_error"
)

const (
	// patience is how long somebody is kept waiting for a directory that is down, or for an older password to be sent.
	patience = 10 * time.Second
	// quietFor is how long the workers leave a password alone for a change that was begun. It outlasts a replica's takeover.
	quietFor = 2 * time.Minute
)

// change is one item of the stream.
type change struct {
	*Follower
	item *idp.GetPasswordChangesResponse
	// done is closed when no more work is done on it, and finished is set if none is left.
	done     chan struct{}
	finished bool

	record ledger.Writeback
	source *runner.Source
	ref    connectors.Ref
}

func (c *change) id() string {
	return cmp.Or(c.item.GetModifyingOperationId(), fmt.Sprint("offset ", c.item.GetOffset())) + " " + c.item.GetExternalUserId()
}

func (c *change) password() connectors.NewPassword {
	return connectors.NewPassword{Old: secret.NewText(c.item.GetOldPassword()), New: secret.NewText(c.item.GetPassword()), MustChange: c.item.GetNeedChange()}
}

func (c *change) isLate() bool {
	return !c.record.Deadline.IsZero() && time.Now().After(c.record.Deadline)
}

// refusal is an outcome other than written.
type refusal struct{ outcome, reason string }

func (r *refusal) Error() string { return r.reason }

var errLate = &refusal{tooLate, "the change was past its deadline before it could be written"}

// handle takes a change on from wherever it has got to. After an error it is called again.
func (c *change) handle(ctx context.Context) error {
	stored, err := ledger.Writebacks.One(ctx, c.Locked, c.id())
	if c.record = stored.Value; err != nil || c.record.Committed {
		return err
	}
	if deadline := c.item.GetOperationExpiresAt(); deadline.GetSeconds() > 0 {
		c.record.Deadline = deadline.AsTime()
	}
	if c.isLate() && time.Since(c.record.Deadline) > ledger.KeepWritebacks {
		return nil // its row may have been pruned, and a commit could contradict the first
	}
	if c.record.Outcome == "" {
		if err := c.decide(ctx); err != nil {
			return err
		}
	}
	return c.commit(ctx)
}

// decide makes the change if it may be made, and stores the outcome.
func (c *change) decide(ctx context.Context) error {
	var wrongOld string
	note, err := c.apply(ctx, &wrongOld)
	c.record.Outcome, c.record.Reason, c.record.CommitKey = written, note, uuid.NewString()
	if refused, ok := errors.AsType[*refusal](err); ok {
		c.record.Outcome, c.record.Reason = refused.outcome, refused.reason
	} else if err != nil {
		return err
	}
	switch c.record.Outcome {
	case unknown:
		c.OnFault(errors.New(c.record.Reason))
	case written:
		c.OnFault(nil)
	}
	return c.save(context.WithoutCancel(ctx), func(account *plan.Account, _ *store.Step) error {
		if c.record.Outcome == written {
			account.Writeback.Outdated, account.Writeback.WrongOld = "", ""
		}
		if c.record.Written.Outdated {
			account.Writeback.Outdated = c.record.Written.Stamp
		}
		account.Writeback.WrongOld = cmp.Or(wrongOld, account.Writeback.WrongOld)
		return nil
	})
}

// save stores the change in one step with what it means for the person's account, if there is one.
func (c *change) save(ctx context.Context, edit func(*plan.Account, *store.Step) error) error {
	return table.Transact(ctx, c.Locked, "a writeback", func(step *store.Step) error {
		ledger.Writebacks.Put(step, c.id(), c.record)
		old, err := ledger.Accounts.One(ctx, c.Locked, c.record.Key)
		account := old.Value
		if err == nil {
			err = edit(&account, step)
		}
		if err == nil && old.Value.ID != "" {
			ledger.Accounts.Replace(step, old, account)
		}
		return err
	})
}

// apply returns a *refusal, or an error after which it is to be called again, or else has written the password.
func (c *change) apply(ctx context.Context, wrongOld *string) (note string, err error) {
	account, admitErr := c.admit(ctx)
	begun := c.record.Before != ""
	if _, refused := errors.AsType[*refusal](admitErr); admitErr != nil && (!refused || !begun || c.source == nil) {
		return "", admitErr
	}
	select {
	case c.connections <- struct{}{}:
		defer func() { <-c.connections }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	target, err := c.openTarget(ctx, begun)
	if err != nil {
		return "", err
	}
	defer target.Close()
	if begun {
		if err := c.refuseIfBehind(ctx); err != nil {
			return "", err
		}
	}
	before := c.source.Directory.Key.Fingerprint(c.ref.ID, target.Stamp())
	old := c.fingerprintOld(target, before)
	switch {
	case begun && before != c.record.Before:
		return c.recover(ctx, target)
	case admitErr != nil:
		return "", admitErr
	case target.Denied != "":
		return "", &refusal{denied, target.Denied}
	case c.source.Mapper.Map(target.Entry).Fields.Expired(c.Locked.Clock()):
		return "", &refusal{denied, "the account has expired"}
	case old == account.Writeback.WrongOld:
		return "", &refusal{denied, "the directory has refused this old password before, and another try would count towards a lock-out; an administrator's reset cures that"}
	}
	c.record.Written.Replaces = c.source.Directory.Describe(c.ref.ID, target.Password).Marker
	if err := c.begin(ctx, before); err != nil {
		return "", err
	}
	if c.isLate() {
		return "", errLate
	}
	note, err = target.Write(ctx, c.password())
	refused, answered := errors.AsType[*connectors.WriteError](err)
	switch {
	case err == nil:
		return note, c.noteWritten(ctx, target)
	case !answered:
		return c.awaitLostAnswer(ctx, target, err)
	case refused.Refusal == connectors.RefusedByReplica && begun && !c.record.Deadline.IsZero() && !c.isLate():
		return "", err // the server that takes writes may have the earlier attempt
	case refused.Refusal == connectors.RefusedOldPassword:
		*wrongOld = old
	}
	outcomes := map[connectors.Refusal]string{connectors.RefusedByPolicy: violates, connectors.RefusedOtherwise: unknown, connectors.RefusedByReplica: unknown}
	return "", &refusal{cmp.Or(outcomes[refused.Refusal], denied), refused.Reason}
}

// fingerprintOld names the old password together with the one that the directory has. If nothing of that can be
// read, the day stands in for it: the entry's own stamp would move with the very bind that fails.
func (c *change) fingerprintOld(target *ldap.Target, before string) string {
	if target.Password.Marker.IsZero() {
		before = c.ref.ID + c.Locked.Clock().UTC().Format(time.DateOnly)
	}
	return c.source.Directory.Key.Fingerprint(before, c.password().Old)
}

// awaitsFirstRun reports whether a source that takes passwords has never been read in full, so that it cannot be told who is ours.
func (c *change) awaitsFirstRun(ctx context.Context) (bool, error) {
	for _, source := range c.Sources {
		if source.Writer == nil {
			continue
		}
		if history, err := ledger.Histories.One(ctx, c.Locked, source.Name); err != nil || history.Value.LastComplete.Started.IsZero() {
			return err == nil, err
		}
	}
	return false, nil
}

// admit finds the person and the source that gives their password, and refuses what the store alone rules out.
func (c *change) admit(ctx context.Context) (plan.Account, error) {
	externalID := c.item.GetExternalUserId()
	c.record.ExternalID = externalID
	alias, err := ledger.Aliases.One(ctx, c.Locked, externalID)
	if err != nil {
		return plan.Account{}, err
	}
	early, err := c.awaitsFirstRun(ctx) // asked first, so that a run cannot end unnoticed in between
	if err != nil {
		return plan.Account{}, err
	}
	cases, err := ledger.Primaries(ctx, c.Locked, cmp.Or(alias.Value, externalID))
	if err != nil {
		return plan.Account{}, err
	}
	input := cases[0].Input(c.Policies, c.Locked.Clock())
	merged, account := input.Merged(), input.Account
	if merged != nil && account.ID == "" && account.Intent != nil && !c.isLate() {
		return account, errors.New("the account is still being made")
	}
	if (merged == nil || account.ID == "") && early && !c.record.Deadline.IsZero() && !c.isLate() {
		return account, errors.New("the first full run has not ended")
	}
	if merged == nil || account.ID == "" || input.ExternalID() != externalID {
		return account, &refusal{denied, "idbridge does not manage this user"}
	}
	from := merged.PasswordFrom
	c.record.Who, c.record.Key, c.ref = ledger.Identify(input), input.Key, connectors.Ref{ID: from.Key, DN: from.DN}
	c.record.Source = from.Source
	if index := slices.IndexFunc(c.Sources, func(source *runner.Source) bool { return source.Name == from.Source && source.Writer != nil }); index >= 0 {
		c.source = c.Sources[index]
	}
	switch {
	case c.source == nil:
		return account, &refusal{denied, "the password comes from source " + from.Source + ", which has no writeback"}
	case merged.Disabled:
		return account, &refusal{denied, "the person is disabled"}
	case merged.Departed(), from.Removal != nil:
		return account, &refusal{denied, "the person is out of scope"}
	// Such as the password that nobody knows, with which an account is made.
	case slices.ContainsFunc(account.Recent, func(past plan.Past) bool {
		return past.OperationID != "" && past.OperationID == c.item.GetModifyingOperationId()
	}):
		return account, &refusal{denied, "idbridge itself has set this password"}
	case c.isLate():
		return account, errLate
	}
	return account, nil
}

// openTarget gives up on a directory that is down, unless only that can tell what became of the change.
func (c *change) openTarget(ctx context.Context, begun bool) (*ldap.Target, error) {
	for began := time.Now(); ; {
		target, err := c.source.Writer.Open(ctx, c.ref)
		switch {
		case err == nil:
			return target, nil
		case errors.Is(err, connectors.ErrGone):
			return nil, &refusal{denied, "the person is no longer in the directory"}
		case ctx.Err() != nil, begun && !c.isLate():
			return nil, err
		case c.isLate():
			return nil, &refusal{tooLate, "the directory could not be used in time: " + err.Error()}
		case time.Since(began)+ldap.RetryAfter(err) > patience:
			return nil, &refusal{unknown, "the directory cannot be used: " + err.Error()}
		}
		_ = backoff.Sleep(ctx, ldap.RetryAfter(err))
	}
}

var errOlderOnItsWay = &refusal{unknown, "an older password is still on its way to the cloud; try again"}

// begin records the change, and has the workers leave the password alone. One that they are sending goes first.
func (c *change) begin(ctx context.Context, before string) error {
	c.record.Before = before
	for began := time.Now(); ; {
		err := c.save(ctx, func(account *plan.Account, _ *store.Step) error {
			if intent := account.Intent; intent != nil && (intent.Change.Password != "" || intent.Change.Action == plan.RevokePassword) {
				return errOlderOnItsWay
			}
			account.Writeback.Operation, account.Writeback.Until = c.id(), c.Locked.Clock().Add(quietFor)
			return nil
		})
		if !errors.Is(err, errOlderOnItsWay) || time.Since(began) > patience {
			return err
		}
		if err := backoff.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

// recover finds out whether it was this change that has changed the directory's password. It never writes that again.
func (c *change) recover(ctx context.Context, target *ldap.Target) (note string, err error) {
	switch has, err := target.Has(ctx, c.password().New); {
	case err != nil && (ctx.Err() != nil || !c.isLate() && !isAnswer(err)):
		return "", err
	case !has:
		return "", cmp.Or[error](c.refuseIfBehind(ctx), &refusal{unknown, "the change was interrupted, and the directory has had another since"})
	}
	return target.Complete(ctx, c.password()), c.noteWritten(ctx, target)
}

// refuseIfBehind keeps a server that lags from being asked what became of a change, until the deadline.
func (c *change) refuseIfBehind(ctx context.Context) error {
	if c.record.Deadline.IsZero() || c.isLate() {
		return nil
	}
	if err := c.source.Directory.CheckLag(ctx, c.Locked, true); err != nil {
		return err
	}
	mark, err := ledger.Watermarks.One(ctx, c.Locked, c.source.Name)
	if lag := mark.Value.Lag; lag != nil {
		return fmt.Errorf("%s is behind, and cannot tell what became of a change that was interrupted", lag.Server)
	}
	return err
}

func isAnswer(err error) bool {
	_, answered := errors.AsType[*connectors.WriteError](err)
	return answered
}

// awaitLostAnswer watches for a write that the directory has not answered. Sending it again could apply it twice.
func (c *change) awaitLostAnswer(ctx context.Context, target *ldap.Target, cause error) (note string, err error) {
	for began := time.Now(); ctx.Err() == nil; _ = backoff.Sleep(ctx, firstRetry) {
		read := target.Read(ctx) == nil
		if read && c.source.Directory.Key.Fingerprint(c.ref.ID, target.Stamp()) != c.record.Before {
			return "", cause // the next call recovers, on a new connection
		}
		if time.Since(began) > patience && (read || c.isLate() || time.Since(began) > quietFor) {
			reason, _, _ := strings.Cut(cause.Error(), "; ")
			return "", &refusal{unknown, "the directory has not answered, and does not show the password: " + reason}
		}
	}
	return "", ctx.Err()
}

// noteWritten describes the directory's password as it is now, so that its echo is recognised.
func (c *change) noteWritten(ctx context.Context, target *ldap.Target) error {
	if err := target.Read(ctx); err != nil && !errors.Is(err, connectors.ErrGone) {
		return err
	}
	// If the directory asks for a change that the cloud does not, the stamps differ and the pool follows.
	target.Password.MustChange = target.Password.MustChange && c.item.GetNeedChange()
	described := c.source.Directory.Describe(c.ref.ID, target.Password)
	outdated := target.HasOutdatedHash(c.password().New)
	// Another hash may also be that of a password which somebody has set since. That is no echo, and must reach the pool.
	if outdated {
		if has, err := target.Has(ctx, c.password().New); err == nil && !has {
			c.record.Written = plan.Written{}
			return nil
		}
	}
	c.record.Written = plan.Written{Stamp: described.Stamp, Marker: described.Marker, Outdated: outdated, Replaces: c.record.Written.Replaces}
	return nil
}
