// Package check tests a configuration against everything that it names, and changes nothing.
package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/words"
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

// fail splits off the cure that our errors end with, or else gives the usual one.
func (r Report) fail(subject string, err error, usualCure string) {
	finding := Finding{Level: Failure, Subject: subject, Message: err.Error(), Cure: usualCure}
	if cause, cure, has := strings.Cut(finding.Message, "; "); has {
		finding.Message, finding.Cure = cause, cure
	}
	r(finding)
}

// Run tests the files, and unless it is offline, every connection and right.
func Run(ctx context.Context, options bridge.Options, offline bool, report Report) {
	settings := options.Config
	report.pass("configuration", "is valid, with %s", words.Count(len(settings.Sources), "source", "sources"))
	report.files(settings)
	options.ReadOnly = true
	opened, err := bridge.Open(ctx, options)
	if err != nil {
		report.fail("set-up", err, "correct that file, or its name in the configuration")
		return
	}
	defer opened.Close()
	if offline {
		return
	}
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

func (r Report) files(settings *config.Config) {
	for _, key := range slices.Sorted(maps.Keys(settings.SecretFiles)) {
		path := settings.SecretFiles[key]
		switch info, err := os.Stat(path); {
		case err != nil, runtime.GOOS == "windows": // whoever needs a missing file says so
		case info.Mode().Perm()&0o027 != 0:
			r(Finding{Warning, key, fmt.Sprintf("%s holds a secret, and its permissions (%04o) let others in", path, info.Mode().Perm()), "chmod 600 " + path})
		default:
			r.pass(key, "%s is private", path)
		}
	}
	for name, files := range map[string][2]config.Path{"scim": {settings.SCIM.CertFile, settings.SCIM.KeyFile}, "admin": {settings.Admin.CertFile, settings.Admin.KeyFile}} {
		if files[0] == "" {
			continue
		}
		if _, err := certs.ServerConfig(string(files[0]), string(files[1]), slog.New(slog.DiscardHandler)); err != nil {
			r.fail(name, err, "name a certificate and its key, both as PEM")
		}
	}
	const shortToken = 16
	if token := settings.Admin.Token.Reveal(); token != "" && len(token) < shortToken {
		r(Finding{Warning, "admin.token", "is short enough to guess", `make one with "openssl rand -hex 32"`})
	}
	if settings.Admin.Exposed() {
		r(Finding{Warning, "admin.listen", "takes the admin token without TLS", "set admin.cert_file and admin.key_file, or keep it behind a proxy that has TLS"})
	}
}

func (r Report) store(ctx context.Context, opened *bridge.Bridge) {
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
	err := opened.OwnStore(ctx)
	var warnings []string
	if err == nil {
		warnings, err = opened.Store.Warnings(ctx)
	}
	if err != nil {
		r.fail(subject, err, "check store.url, and that the server is up")
		return
	}
	r.pass(subject, "answers, and belongs to no other pool or key")
	for _, warning := range warnings {
		message, cure, _ := strings.Cut(warning, "; ")
		r(Finding{Warning, subject, message, cure})
	}
}

// cloud returns the pool, or nil if it could not be had.
func (r Report) cloud(ctx context.Context, opened *bridge.Bridge) *idp.Userpool {
	const usual = "check hub.userpool_id and hub.region"
	err := opened.Cloud.CanList(ctx)
	failure, _ := errors.AsType[*hub.Error](err)
	if err != nil && (failure == nil || failure.Class != hub.Refused && failure.Code != codes.PermissionDenied) {
		r.fail("token", err, "check the route to the cloud")
		return nil
	}
	if r.pass("token", "is accepted"); !opened.Config.Hub.Token.IsZero() {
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
	pool, err := opened.Cloud.Pool(ctx)
	if !r.asked("pool", "its domains", err) {
		return nil
	}
	r.pass("pool", "%s has the domains %s", pool.GetName(), strings.Join(pool.GetDomains(), ", "))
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

func (r Report) groups(ctx context.Context, opened *bridge.Bridge) {
	groups, err := opened.Cloud.Groups(ctx)
	// A provider may never push a group.
	needed := slices.ContainsFunc(opened.Sources, func(source *bridge.Source) bool { return source.Groups.Enabled && source.SCIM == nil })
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
		r.pass(subject, "is not running")
	}
	if on, err := cloud.WritesPasswordsBack(ctx); on {
		r(Finding{Warning, subject, "password writeback is switched on, and without the agent users may be unable to change their passwords",
			"run the agent once with enable_password_writeback: false, or switch it off in the pool's synchronization settings"})
	} else if r.asked(subject, "the state of password writeback", err) {
		r.pass(subject, "password writeback is off")
	}
}
