package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/demo"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) demoCommand() *cobra.Command {
	var once bool
	command := &cobra.Command{
		Use:     "demo",
		Short:   "Sync a made-up company into the emulator, with no set-up",
		Example: "  idbridge demo",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.demo(command.Context(), once) },
	}
	command.Flags().BoolVar(&once, "once", false, "exit after the tour, and do not go on to serve the console and SCIM")
	return command
}

func (a *app) demo(ctx context.Context, once bool) error {
	folder, err := os.MkdirTemp("", "idbridge-demo-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	running, err := startEmulator(ctx, emulatorRequest{
		Options: emulator.Options{PoolID: demo.PoolID, Domains: []string{demo.Domain}, Behaviour: emulator.Behaviour{Writeback: true}},
		listen:  "127.0.0.1:0", inspect: "127.0.0.1:0", keyFile: filepath.Join(folder, demo.KeyFile),
	})
	if err != nil {
		return err
	}
	tour := tour{app: app{stdout: a.stdout, stderr: a.stderr}, folder: folder, emulator: running}
	tour.branch, err = demo.StartBranch(ctx, rand.Text())
	if err := errors.Join(err, chooseListener(ctx, &tour.scim), chooseListener(ctx, &tour.admin)); err != nil {
		return err
	}
	if a.json {
		tour.stdout = io.Discard
	}
	if err := tour.show(ctx); err != nil {
		return err
	}
	if a.json {
		err = a.printJSON(struct {
			Users  []demoUser       `json:"users"`
			Groups []emulator.Group `json:"groups"`
		}{tour.users(), running.hub.Groups()})
	}
	if !once && err == nil {
		err = tour.serve(ctx)
	}
	stop()
	return errors.Join(err, running.servers.Wait())
}

// chooseListener finds a free port for the configuration, which has to name one.
func chooseListener(ctx context.Context, chosen *demo.Listener) error {
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	*chosen = demo.Listener{Address: listener.Addr().String(), Token: rand.Text()}
	return listener.Close()
}

// tour runs the real commands on the demo's files.
type tour struct {
	app
	folder      string
	emulator    runningEmulator
	scim, admin demo.Listener
	branch      *demo.Branch
}

func (t *tour) show(ctx context.Context) (err error) {
	if t.configPath, err = demo.WriteConfig(t.folder, t.emulator.Address, t.scim, t.admin, t.branch); err != nil {
		return err
	}
	acts := []struct {
		title    string
		company  []demo.Person
		rehearse bool
	}{
		{"A made-up company's directory is synced into an emulated user pool: idbridge sync", demo.FirstDay(), false},
		{"A month on, there is a leaver, a rename, a promotion and a newcomer: idbridge plan", demo.MonthLater(), true},
		{"The plan is applied: idbridge sync", demo.MonthLater(), false},
	}
	out := newPrinter(t.stdout)
	for index, act := range acts {
		out.linef(bold, "== %d. %s", index+1, act.title)
		out.blank()
		if err := errors.Join(out.flush(), demo.WriteDirectory(t.folder, act.company)); err != nil {
			return err
		}
		if err := t.fullRun(ctx, runRequest{rehearse: act.rehearse, sources: []string{"demo", "hr"}}); err != nil {
			return err
		}
		if t.code != exitDone {
			return errors.New("the demo's run left failures")
		}
		out.blank()
	}
	out.linef(bold, "== %d. The pool now, and a sign-in with each person's directory password", len(acts)+1)
	out.blank()
	const row = "%-30s %-20s %-20s %-10s %s"
	out.linef(faint, row, "LOGIN", "NAME", "JOB TITLE", "STATUS", "SIGN-IN")
	for _, user := range t.users() {
		out.linef(normal, row, user.Login, user.Name, user.JobTitle, user.Status, user.SignIn)
	}
	out.blank()
	out.linef(normal, "anna.primerova is joined from two sources: her password is the directory's, and her job title is HR's.")
	out.blank()
	out.linef(faint, "%-16s %-16s %s", "GROUP", "DESCRIPTION", "MEMBERS")
	for _, group := range t.emulator.hub.Groups() {
		out.linef(normal, "%-16s %-16s %s", group.Name, group.Description, strings.ReplaceAll(strings.Join(group.Members, ", "), "@"+demo.Domain, ""))
	}
	return out.flush()
}

type demoUser struct {
	Login    string                `json:"login"`
	Name     string                `json:"full_name"`
	JobTitle string                `json:"job_title"`
	Status   string                `json:"status"`
	SignIn   emulator.SignInResult `json:"sign_in"`
}

func (t *tour) users() []demoUser {
	listed := t.emulator.hub.Users()
	slices.SortFunc(listed, func(a, b *idp.User) int { return strings.Compare(a.GetUsername(), b.GetUsername()) })
	users := make([]demoUser, len(listed))
	for index, user := range listed {
		users[index] = demoUser{
			Login: user.GetUsername(), Name: user.GetFullName(), JobTitle: user.GetJobTitle(),
			Status: strings.ToLower(user.GetStatus().String()), SignIn: t.emulator.hub.SignIn(user.GetUsername(), demo.Password),
		}
	}
	return users
}

// serve runs the daemon, and says what to try with it.
func (t *tour) serve(ctx context.Context) error {
	if err := demo.WriteDirectory(t.folder, demo.ToPractiseOn()); err != nil {
		return err
	}
	return t.open(ctx, engine.ReadWrite, func(opened *daemon.Daemon) error {
		if _, err := opened.Engine().Sync(ctx, engine.SyncOptions{}); err != nil {
			return err
		}
		started := make(chan struct{})
		go func() {
			select {
			case <-started:
				t.writePasswordBack(ctx)
				t.invite()
			case <-ctx.Done():
			}
		}()
		return opened.Serve(ctx, func() { close(started) })
	})
}

// writePasswordBack resets a password in the cloud, once the daemon has made the account.
func (t *tour) writePasswordBack(ctx context.Context) {
	const password = "Reset-in-the-cloud-2" //nolint:gosec // made up
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	for t.emulator.hub.SignIn(demo.BranchLogin, "") == emulator.NoSuchUser && backoff.Sleep(ctx, 50*time.Millisecond) == nil {
		continue
	}
	if change := t.emulator.hub.ChangePassword(demo.BranchLogin, "", password, false); change != nil {
		result := change.Wait(ctx)
		_, _ = fmt.Fprintf(t.stdout, "\nThe password of %s is reset in the cloud, and goes back to the branch office's directory.\nThe cloud is told: %s. The directory takes %s: %t.\n",
			demo.BranchLogin, strings.TrimSpace(result.Result+" "+result.Message), password, t.branch.Accepts(password))
	}
}

func (t *tour) invite() {
	_, _ = fmt.Fprintf(t.stdout, `
The daemon now runs until Ctrl-C. Its console is at http://%s/ and takes the token %s
It has a hold to answer, as two more people have left at once, and a failure to look into.

In another terminal, push a user over SCIM, and look at the pool:

  curl http://%s/scim/v2/Users -H 'Authorization: Bearer %s' -H 'Content-Type: application/scim+json' -d '{"schemas":["urn:ietf:params:scim:schemas:core:2.0:User"],"userName":"sam.sample","displayName":"Sam Sample"}'
  curl %s/users

Reset a password that the directory's policy refuses:

  curl %[5]s/change-password -d login=bella.branch@example.com -d password=short

Or edit %s, and run:

  %s plan --config %s

`, t.admin.Address, t.admin.Token, t.scim.Address, t.scim.Token, t.emulator.Inspector, filepath.Join(t.folder, demo.DirectoryFile), os.Args[0], t.configPath)
}
