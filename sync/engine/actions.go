package engine

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/backup"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/internal/temppasswords"
)

// Answer is an administrator's decision on some holds.
type Answer struct {
	// Approve is false for a rejection.
	Approve bool
	// Holds are ids. If there are none, all are meant.
	Holds []string
	// Only, if set, narrows the answer to the people or groups with these names.
	Only []string
	// Changes, if set, narrows it to the held changes with these IDs.
	Changes []string
}

// Answer approves or rejects holds, and returns the parts of them that it has answered.
func (e *Engine) Answer(ctx context.Context, actor string, answer Answer) ([]Hold, error) {
	only, err := inspect.Subjects(ctx, e.runner, answer.Only)
	if err != nil {
		return nil, err
	}
	for _, id := range answer.Changes {
		only = append(only, runner.Subject{Name: id, Change: id})
	}
	return e.runner.Answer(ctx, actor, runner.Answer{Approve: answer.Approve, Holds: answer.Holds, Only: only})
}

// Retry queues every failure again, and counts them.
func (e *Engine) Retry(ctx context.Context, actor string) (int, error) {
	return e.runner.Retry(ctx, actor)
}

// SetPaused stops or starts every change but lock-outs, for every process on the store. It reports whether that was not so already.
func (e *Engine) SetPaused(ctx context.Context, actor string, paused bool) (changed bool, err error) {
	return e.runner.SetPaused(ctx, actor, paused)
}

// Record adds an action of the caller's own to the audit log.
func (e *Engine) Record(ctx context.Context, actor, action string) error {
	return e.runner.Act(ctx, actor, action, "", "")
}

// RequestSync has an engine that serves read the named sources, or else all, and counts them.
func (e *Engine) RequestSync(ctx context.Context, actor string, names ...string) (int, error) {
	sources, err := e.runner.Select(names)
	if err == nil {
		err = e.runner.RequestRuns(ctx, actor, sources)
	}
	return len(sources), err
}

// QueuePerson reads one person again in every directory, and leaves the work to an engine that serves.
func (e *Engine) QueuePerson(ctx context.Context, actor, who string) error {
	keys, err := e.findForSync(ctx, actor, who)
	if err == nil {
		_, err = e.runner.QueuePeople(ctx, keys)
	}
	return err
}

// SyncPerson is QueuePerson, and then waits for that work. It also returns an id under which Explain finds the person.
func (e *Engine) SyncPerson(ctx context.Context, actor, who string) (result *Result, id string, err error) {
	keys, err := e.findForSync(ctx, actor, who)
	if err != nil {
		return nil, "", err
	}
	result, err = e.runner.SyncPeople(ctx, keys)
	return result, keys[0], err
}

func (e *Engine) findForSync(ctx context.Context, actor, who string) ([]string, error) {
	keys, err := inspect.Keys(ctx, e.runner, who)
	if err != nil {
		return nil, err
	}
	return keys, e.runner.Act(ctx, actor, "sync", who, "", keys...)
}

// Unbind has a joined account forget the sources that have removed the person, and returns those ids.
func (e *Engine) Unbind(ctx context.Context, actor, login string) ([]Who, error) {
	return e.runner.Unbind(ctx, actor, login)
}

// Rematch links a source's new ids to the accounts of ids that have gone. On an engine that was opened for
// a Rehearsal, it only shows the pairs. Progress may be nil.
func (e *Engine) Rematch(ctx context.Context, actor string, request RematchRequest, progress func(phase string, done, total int)) (RematchSummary, error) {
	return e.runner.Rematch(ctx, actor, request, progress)
}

// IssuePasswords gives temporary passwords to people who have never had one. The result is nil if it has not begun.
func (e *Engine) IssuePasswords(ctx context.Context, actor string, request PasswordRequest) (*PasswordResult, error) {
	return temppasswords.Issue(ctx, e.runner, actor, request)
}

// Export writes a consistent backup of the store, even beside engines that serve.
func Export(ctx context.Context, config Config, to io.Writer) (BackupSummary, error) {
	opened, err := openStore(ctx, &config, false)
	if err != nil {
		return BackupSummary{}, err
	}
	defer func() { _ = opened.Close() }()
	return backup.Export(ctx, opened, to)
}

// Import fills an empty store from a backup.
func Import(ctx context.Context, config Config, from io.ReadSeeker) (BackupSummary, error) {
	key, err := secret.ReadKey(string(config.Store.KeyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return BackupSummary{}, yamlconfig.Errorf("store.key_file: %v", err)
	}
	opened, err := openStore(ctx, &config, true)
	if err != nil {
		return BackupSummary{}, err
	}
	if err := opened.Writable(ctx); err != nil {
		return BackupSummary{}, errors.Join(err, opened.Close())
	}
	summary, err := backup.Import(ctx, from, opened, config.Hub.UserpoolID, key.ID(), runner.PoliciesOf(config))
	return summary, errors.Join(err, opened.Close())
}

func openStore(ctx context.Context, config *Config, writable bool) (store.Store, error) {
	if err := config.Complete(); err != nil {
		return nil, err
	}
	return runner.OpenStore(ctx, config.Store, writable)
}

// EndSession has every process on the store refuse a session of the caller's own, until that would have run out.
func (e *Engine) EndSession(ctx context.Context, id string, runsOut time.Time) error {
	return ledger.EndSession(ctx, e.runner.Store, id, runsOut)
}

// SessionEnded reports whether EndSession has been called.
func (e *Engine) SessionEnded(ctx context.Context, id string) (bool, error) {
	ended, err := ledger.EndedSessions.One(ctx, e.runner.Store, id)
	return ended.Exists(), err
}
