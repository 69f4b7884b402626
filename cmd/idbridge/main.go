// Command idbridge keeps a Yandex Identity Hub user pool in step with a
// company's directories.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"os/user"
	"strings"
	"syscall"
	_ "time/tzdata" // for schedules, where the system has no time zones

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// The exit codes.
const (
	exitDone      = 0
	exitFailed    = 1
	exitUsage     = 2
	exitAttention = 3
	exitDiffers   = 4
)

func main() {
	if os.Getenv("GOGC") == "" {
		paceCollector()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	beforeExit()
	os.Exit(code)
}

// beforeExit is replaced in a build for profiling.
var beforeExit = func() {}

// app is what the commands share.
type app struct {
	stdout, stderr io.Writer
	// configPath and envPath are empty unless their flags are given.
	configPath, envPath string
	// fromFile has the variables that the environment file has set.
	fromFile map[string]bool
	json     bool
	// storeOnly is set by a command that needs no secret but the store's.
	storeOnly bool
	// started is set once the arguments have been accepted.
	started bool
	// printed is set once the one JSON document has been written.
	printed bool
	// code is the exit code of a command that returns no error.
	code int
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	a := &app{stdout: stdout, stderr: stderr, fromFile: map[string]bool{}}
	root := a.rootCommand()
	addCompletion(root)
	root.SetArgs(args)

	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return a.code
	}
	message := describeError(err)
	for line := range strings.Lines(message) {
		_, _ = fmt.Fprintln(stderr, "idbridge:", plain(strings.TrimSpace(line)))
	}
	if a.json && !a.printed {
		_ = a.printJSON(struct {
			Error string `json:"error"`
		}{message})
	}
	if !a.started {
		_, _ = fmt.Fprintf(stderr, "See \"%s --help\".\n", command.CommandPath())
	}
	if isBadInput(err) || !a.started {
		return exitUsage
	}
	return exitFailed
}

func isBadInput(err error) bool {
	_, bad := errors.AsType[*engine.InputError](err)
	return bad
}

func describeError(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, context.Canceled):
		return "interrupted; the next run carries on from here"
	}
	return err.Error()
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "idbridge",
		Short: "Keep a Yandex Identity Hub user pool in step with your directories",
		Long: `idbridge keeps a Yandex Identity Hub user pool in step with your directories.

Exit codes: 0 done; 1 could not run, or a read was incomplete; 2 bad usage or
configuration; 3 ran, with failures, conflicts or holds left for a person, or
not healthy, with status --check; 4 the pool differs, with plan --detailed-exitcode.`,
		Example:       "  idbridge init > idbridge.yaml\n  idbridge check\n  idbridge plan\n  idbridge serve",
		Version:       readBuild().String(),
		SilenceErrors: true, SilenceUsage: true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			err := errors.Join(command.ValidateRequiredFlags(), command.ValidateFlagGroups())
			a.started = err == nil
			return err
		},
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "", "the configuration `FILE` (default "+configName+", or else "+installedConfig()+")")
	root.PersistentFlags().StringVar(&a.envPath, "env-file", "", "take variables from this `FILE`, as systemd would")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print the result as one JSON document")
	root.AddCommand(a.demoCommand(), a.initCommand(), a.checkCommand(), a.planCommand(), a.syncCommand(), a.serveCommand(), a.serviceCommand(),
		a.statusCommand(), a.listCommand(), a.explainCommand(), a.auditCommand(), a.approveCommand(), a.rejectCommand(), a.retryCommand(),
		a.pauseCommand(), a.resumeCommand(), a.rematchCommand(), a.unbindCommand(), a.tempPasswordsCommand(), a.storeCommand(), a.emulatorCommand(), a.versionCommand())
	return root
}

// addCompletion adds cobra's command, which would give an unknown shell the help and exit code 0.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Example = "  source <(idbridge completion bash)"
		completion.RunE = func(*cobra.Command, []string) error {
			return yamlconfig.Errorf("name a shell: bash, zsh, fish or powershell")
		}
	}
}

func (a *app) open(ctx context.Context, access engine.Access, body func(*daemon.Daemon) error) error {
	opened, err := daemon.Open(ctx, daemon.Options{Load: a.load, Access: access, Version: readBuild().Version})
	if err != nil {
		return err
	}
	defer opened.Close()
	return body(opened)
}

// withEngine runs body once the store has answered.
func (a *app) withEngine(ctx context.Context, access engine.Access, body func(*engine.Engine) error) error {
	return a.open(ctx, access, func(opened *daemon.Daemon) error {
		if err := opened.Engine().CheckStore(ctx); err != nil {
			return err
		}
		return body(opened.Engine())
	})
}

// withStore is withEngine for a command that talks to neither the cloud nor a directory.
func (a *app) withStore(ctx context.Context, access engine.Access, body func(*engine.Engine) error) error {
	a.storeOnly = true
	return a.withEngine(ctx, access, body)
}

// actor names whoever runs the command, for the audit log.
func actor() string {
	name := "unknown"
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	return cmp.Or(os.Getenv("SUDO_USER"), name) + " on the command line"
}
