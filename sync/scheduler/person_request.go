package scheduler

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// request builds the call for a change. A nil request with no error means that
// something has been learned, and the plan must be made again.
func (j *personJob) request(ctx context.Context, change plan.Change) (proto.Message, error) {
	var password connectors.Password
	if change.Password != "" {
		fetched, err := j.fetchPassword(ctx, change)
		if fetched == nil {
			return nil, err
		}
		password = *fetched
	}
	switch change.Action {
	case plan.Create:
		request := mapping.CreateRequest(j.PoolID, j.input().ExternalID(), change.Fields, !change.Suspended)
		if change.Password != "" {
			request.SetPasswordHash(j.Hashes.Hash(password))
			request.PasswordChangeRequired = password.MustChange
			return request, nil
		}
		generated, err := j.Cloud.GeneratePassword(ctx)
		if err != nil {
			return nil, err
		}
		request.SetPasswordSpec(generated)
		return request, nil
	case plan.Adopt:
		return &idp.ConvertToExternalUserRequest{UserId: change.UserID, ExternalId: j.input().ExternalID()}, nil
	case plan.Update:
		return mapping.UpdateRequest(change.UserID, change.Fields), nil
	case plan.Suspend:
		return &idp.SuspendUserRequest{UserId: change.UserID, Reason: "idbridge: " + change.Reason}, nil
	case plan.Reactivate:
		return &idp.ReactivateUserRequest{UserId: change.UserID}, nil
	case plan.RevokePassword:
		password = connectors.Password{Type: connectors.HashNT, Hash: secret.NTHash(rand.Text())} // which nobody will ever know
		fallthrough
	case plan.SetPassword:
		return &idp.SetPasswordHashRequest{UserId: change.UserID, Hash: j.Hashes.Hash(password), NeedChange: password.MustChange}, nil
	case plan.Delete:
		return &idp.DeleteUserRequest{UserId: change.UserID}, nil
	}
	return nil, fmt.Errorf("the store holds an intent of the unknown kind %q", change.Action)
}

// fetchPassword returns the hash that a change is to carry, or nil if the
// source cannot give that very one.
func (j *personJob) fetchPassword(ctx context.Context, change plan.Change) (*connectors.Password, error) {
	merged := j.input().Merged()
	if merged == nil || merged.Password == nil || merged.Password.Stamp != change.Password {
		return nil, nil // the change is an old intent
	}
	entry := merged.PasswordFrom
	password, described, err := j.Passwords[entry.Source].Password(ctx, connectors.Ref{ID: entry.Key, DN: entry.DN})
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case err != nil:
		j.refused = append(j.refused, refusal{change, j.describeFetchError(entry.Source, err)})
		return nil, nil
	case described.Stamp != change.Password && !mayFollow(password.Revision, entry.Entry):
		j.refused = append(j.refused, refusal{change, j.describeFetchError(entry.Source, errOlderPassword)})
		return nil, nil
	case described.Stamp != change.Password:
		return nil, j.recordPassword(ctx, entry, described)
	}
	return &password, nil
}

var errOlderPassword = errors.New("the server has another password than was read, and may be behind")

// mayFollow reports whether a password that was fetched at a revision can be newer than the entry's.
func mayFollow(fetched connectors.Revision, entry *plan.Entry) bool {
	order := fetched.Compare(entry.Revision)
	return order != connectors.Older && order != connectors.Unordered && entry.Proposal(plan.RiskStale) == nil
}

func (j *personJob) describeFetchError(source string, err error) ledger.Reason {
	reason := ledger.Reason{Kind: ledger.FailureRetrying, Problem: mapping.Problem{Field: mapping.Password, Cause: err.Error(), Cure: retriedCure}}
	if refused, ok := errors.AsType[*connectors.RefusedError](err); ok {
		reason.Cause, reason.Cure = refused.Cause, refused.Cure
		j.lease.Attempts = max(j.lease.Attempts, quickAttempts-1) // it will not pass within seconds
	} else if errors.Is(err, connectors.ErrGone) {
		reason.Kind, reason.Cure = ledger.FailureInvalid, "the next read takes that into account"
	}
	reason.Cause = fmt.Sprintf("cannot fetch the hash from source %s: %s", source, reason.Cause)
	return reason
}

// recordPassword stores that the password has changed again since it was read.
func (j *personJob) recordPassword(ctx context.Context, from plan.Contributor, password plan.Password) error {
	row, entry := j.stored.Row(from.Key), *from.Entry
	entry.Password = &password
	person := row.Value.With(entry, j.Policies)
	if password.Unusable != "" {
		// The read showed that the old password is outdated, so this is no lost right.
		person = person.WithDecision(plan.Decision{Request: entry.Request(plan.RiskPassword)}, j.Policies, j.Store.Clock())
	}
	var step store.Step
	ledger.PutPerson(&step, row, person)
	if err := j.commit(ctx, step, j.account); err != nil {
		return err
	}
	return j.load(ctx)
}
