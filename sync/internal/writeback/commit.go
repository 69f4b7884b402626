package writeback

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// commit tells the cloud the outcome, and hands the password back to the workers.
func (c *change) commit(ctx context.Context) error {
	stored, err := ledger.Accounts.One(ctx, c.Locked, c.record.Key)
	if err != nil {
		return err
	}
	account, made := stored.Value, c.record.Outcome == written
	// A commit gives the pool the password, so none is sent for one that a later change has overtaken.
	overtaken := made && account.Writeback.Operation != c.id()
	inPool := made && !overtaken
	if !overtaken {
		err = c.send(ctx, c.record.CommitKey, c.request())
	}
	if hub.ClassOf(err) == hub.Refused {
		c.Log.Warn("the cloud refuses the commit of a password", "login", c.record.Login, "error", err)
		// The directory has the password for good, and may show no hash of it that could follow.
		if err = nil; made {
			err = c.send(ctx, uuid.NewString(), c.hashRequest(account))
		}
		if hub.ClassOf(err) == hub.Refused {
			err, inPool = nil, false
		}
	}
	if err != nil {
		return err
	}
	return c.settle(context.WithoutCancel(ctx), inPool)
}

func (c *change) request() *idp.CommitPasswordRequest {
	const maxMessage = 1000
	request := &idp.CommitPasswordRequest{
		UserpoolId: c.Config.Hub.UserpoolID, ExternalUserId: c.item.GetExternalUserId(), ModifyingOperationId: c.item.GetModifyingOperationId(),
		Password: c.item.GetPassword(), NeedChange: c.item.GetNeedChange(), Generated: c.item.GetGenerated(), ExpiresAt: c.item.GetExpiresAt(),
	}
	if c.record.Outcome != written {
		code := idp.PasswordWritebackErrorDetails_PasswordWritebackErrorCode_value[strings.ToUpper(c.record.Outcome)]
		request.ErrorDetails = &idp.PasswordWritebackErrorDetails{
			ErrorCode:    idp.PasswordWritebackErrorDetails_PasswordWritebackErrorCode(code),
			ErrorMessage: strings.ToValidUTF8(c.record.Reason[:min(len(c.record.Reason), maxMessage)], ""),
		}
	}
	return request
}

func (c *change) hashRequest(account plan.Account) *idp.SetPasswordHashRequest {
	password := connectors.Password{Type: connectors.HashNT, Hash: secret.NTHash(c.item.GetPassword())}
	return &idp.SetPasswordHashRequest{UserId: account.ID, Hash: c.HashFormat().Hash(password), NeedChange: c.item.GetNeedChange()}
}

func (c *change) send(ctx context.Context, key string, request proto.Message) error {
	// A replica that has lost the stream, as after a long pause, must not commit what another has long finished.
	ctx = hub.WithPermit(ctx, func() error {
		_, err := store.Apply(ctx, c.Locked, store.Step{})
		return err
	})
	operation, err := c.Cloud.Submit(ctx, key, request)
	if err == nil {
		err = c.Cloud.Wait(ctx, operation)
	}
	if failure, ok := errors.AsType[*hub.Error](err); ok && failure.Ended && failure.Class == hub.Transient {
		c.record.CommitKey = uuid.NewString() // the old one would only replay that
		return errors.Join(err, c.save(ctx, func(*plan.Account, *store.Step) error { return nil }))
	}
	return err
}

// settle records the end of the change.
func (c *change) settle(ctx context.Context, inPool bool) error {
	synced := false
	var shown *plan.Password
	if sources, err := c.Select([]string{c.record.Source}); err == nil && c.record.Outcome == written {
		synced = sources[0].Passwords
		if shown, err = c.readAgain(ctx, sources[0]); err != nil {
			return err
		}
	}
	kind := "reset"
	if c.item.GetOldPassword() != "" {
		kind = "change"
	}
	detail := strings.TrimSuffix(kind+": "+c.record.Outcome+": "+c.record.Reason, ": ")
	c.record.Committed = true
	err := c.save(ctx, func(account *plan.Account, step *store.Step) error {
		if inPool {
			*account = account.WrittenBack(c.record.Written, synced).Lagging(c.record.Written, shown)
		}
		if account.Writeback.Operation == c.id() {
			account.Writeback.Until = time.Time{}
			step.Enqueue = []store.Work{{ID: c.record.Key, Urgent: true}}
		}
		audit.Changes.Stage(step, audit.Entry{
			At: c.Locked.Clock(), Actor: "the cloud", Action: string(plan.WriteBack), Subject: c.record.Name(), Detail: detail, Source: c.record.Source,
			Cause: kind + " in the cloud", OperationID: c.item.GetModifyingOperationId(), Keys: []string{cmp.Or(c.record.Key, c.record.ExternalID)},
		})
		account.Recent = account.Recent.With(plan.Change{Action: plan.WriteBack, Reason: detail}, c.item.GetModifyingOperationId(), c.Locked.Clock())
		return nil
	})
	if err != nil {
		return err
	}
	c.Writebacks.Add(ctx, 1, telemetry.Labels("source", c.record.Source, "outcome", c.record.Outcome))
	c.Log.Info("password writeback", "login", c.record.Name(), "source", c.record.Source, "kind", kind, "outcome", c.record.Outcome, "reason", c.record.Reason)
	return nil
}

// readAgain stores the entry with its new password, which the workers would otherwise take for a change. If the
// directory has gone down, that is retried only for as long as they keep away. It returns the password that is then stored.
func (c *change) readAgain(ctx context.Context, source *runner.Source) (*plan.Password, error) {
	cases, err := ledger.Cases(ctx, c.Locked, c.record.Key)
	if err != nil || source.Directory == nil {
		return nil, err
	}
	_, err = c.Refresh(ctx, c.Locked, source, connectors.Changes{IDs: table.IDs(cases[0].Rows())})
	if err != nil && !c.Locked.Clock().After(cases[0].Account.Value.Writeback.Until) {
		return nil, err
	}
	if cases, err = ledger.Cases(ctx, c.Locked, c.record.Key); err != nil {
		return nil, err
	}
	return cmp.Or(cases[0].Input(c.Policies, c.Locked.Clock()).Merged(), &plan.Merged{}).Password, nil
}
