// Package diagnose tests the store, the cloud and every source, and changes nothing.
package diagnose

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// Level is how a test has ended.
type Level string

// The levels.
const (
	Pass    Level = "pass"
	Warning Level = "warning"
	Failure Level = "failure"
)

// Finding is the result of one test.
type Finding struct {
	Level   Level  `json:"level"`
	Subject string `json:"subject"`
	Message string `json:"message"`
	Cure    string `json:"cure,omitempty"`
}

// Report is told each finding as soon as it is made.
type Report func(Finding)

func (r Report) pass(subject, format string, args ...any) {
	r(Finding{Level: Pass, Subject: subject, Message: fmt.Sprintf(format, args...)})
}

// Failed returns the finding for an error. It splits off the cure that our errors end with, or else gives the usual one.
func Failed(subject string, err error, usualCure string) Finding {
	if cause, cure, has := strings.Cut(err.Error(), "; "); has {
		return Finding{Failure, subject, cause, cure}
	}
	return Finding{Failure, subject, err.Error(), usualCure}
}

func (r Report) fail(subject string, err error, usualCure string) { r(Failed(subject, err, usualCure)) }

// Run tests every connection and right.
func Run(ctx context.Context, opened *runner.Runner, report Report) {
	report.store(ctx, opened)
	pool := report.cloud(ctx, opened)
	for _, source := range opened.Sources {
		checked := sourceCheck{Report: report, Source: source, subject: "source " + source.Name, pool: pool}
		if source.Connector != nil {
			checked.directory(ctx)
		} else {
			checked.provider()
		}
	}
}

func (r Report) store(ctx context.Context, opened *runner.Runner) {
	const subject = "store"
	if path := opened.Config.Store.SQLitePath; path != "" {
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			r.fail(subject, err, "make that folder, or correct store.url")
			return
		}
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			r.pass(subject, "%s will be made by the first sync", path)
			return
		}
	}
	err := opened.Store.Writable(ctx)
	if err == nil {
		err = opened.OwnStore(ctx)
	}
	if err == nil {
		_, err = opened.VetSettings(ctx)
	}
	var warnings []string
	if err == nil {
		warnings, err = opened.Store.Warnings(ctx)
	}
	if err != nil {
		r.fail(subject, err, "check store.url, and that the server is up")
		return
	}
	r.pass(subject, "answers, takes changes, and belongs to no other pool or key")
	for _, warning := range warnings {
		message, cure, _ := strings.Cut(warning, "; ")
		r(Finding{Warning, subject, message, cure})
	}
}

// cloud returns the pool, or nil if it could not be had.
func (r Report) cloud(ctx context.Context, opened *runner.Runner) *idp.Userpool {
	const usual = "check hub.userpool_id and hub.region"
	err := opened.Cloud.CanList(ctx)
	failure, _ := errors.AsType[*hub.Error](err)
	if err != nil && (failure == nil || failure.Class != hub.Refused && failure.Code != codes.PermissionDenied) {
		r.fail("token", err, "check the route to the cloud")
		return nil
	}
	r.pass("token", "is accepted")
	if !opened.Config.Hub.Token.IsZero() {
		r(Finding{Warning, "token", "hub.token is never renewed, so a daemon stops working within 12 hours", "use hub.key_file or hub.metadata"})
	}
	if err != nil {
		if failure.Class == hub.Refused {
			failure.Cure = usual
		}
		r.fail("pool", failure, usual)
		return nil
	}
	r.pass("pool", "its users can be listed")
	r.agent(ctx, opened.Cloud)
	r.writebackSwitch(ctx, opened)
	pool, err := opened.Cloud.Pool(ctx)
	if !r.asked("pool", "its domains", err) {
		return nil
	}
	r.pass("pool", "%s has the domains %s", pool.GetName(), strings.Join(pool.GetDomains(), ", "))
	directoryPasswords := slices.ContainsFunc(opened.Sources, func(source *runner.Source) bool { return source.Passwords && source.SCIM == nil })
	if pool.GetUserSettings().GetAllowEditSelfPassword() && directoryPasswords {
		r(Finding{Warning, "pool", "allow_edit_self_password is on, so people can change their passwords in the cloud, and each full run sets them back to the directory's",
			"switch it off in the pool's settings"})
	}
	if opened.Policies.AnyGroups() {
		r.groups(ctx, opened)
	}
	return pool
}

// asked turns the error of a service that cannot be asked into a warning, and reports whether there was none.
func (r Report) asked(subject, what string, err error) bool {
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "; ")
		r(Finding{Warning, subject, "the cloud could not be asked for " + what + ": " + cause, "look in the cloud's console"})
	}
	return err == nil
}

func (r Report) groups(ctx context.Context, opened *runner.Runner) {
	groups, err := opened.Cloud.Groups(ctx)
	// A provider may never push a group.
	needed := slices.ContainsFunc(opened.Sources, func(source *runner.Source) bool { return source.Groups.Enabled && source.SCIM == nil })
	if needed && hub.ClassOf(err) == hub.Denied {
		r.fail("groups", hub.ForGroups(err), "")
	} else if r.asked("groups", "groups", err) {
		r.pass("groups", "the organization has %d", len(groups))
	}
}

func (r Report) agent(ctx context.Context, cloud *hub.Client) {
	const subject = "the vendor's agent"
	if id, err := cloud.OpenAgentSession(ctx); id != "" {
		r(Finding{Warning, subject, "agent " + id + " is running, or was within 15 minutes", "stop it before the first sync, or the two will undo each other's changes"})
	} else if r.asked(subject, "its sessions", err) {
		r.pass(subject, "has had no session with the cloud for 15 minutes; that is no proof, so make sure that its service is stopped")
	}

}
