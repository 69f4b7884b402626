package main

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/agent"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"

	"github.com/spf13/cobra"
)

//go:embed starter.yaml
var starter string

func (a *app) initCommand() *cobra.Command {
	var agentFile, controller string
	command := &cobra.Command{
		Use:     "init",
		Short:   "Print a configuration to start from, one for a domain, or one translated from the vendor agent's",
		Example: "  idbridge init > idbridge.yaml\n  idbridge init --ad dc1.corp.example > idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return a.printConfig(command.Context(), agentFile, controller)
		},
	}
	command.Flags().StringVar(&agentFile, "from-agent", "", "translate the Sync Agent's configuration `FILE`")
	command.Flags().StringVar(&controller, "ad", "", "ask the domain controller `HOST` for its domain, base and name")
	command.MarkFlagsMutuallyExclusive("from-agent", "ad")
	return command
}

func (a *app) printConfig(ctx context.Context, agentFile, controller string) (err error) {
	printed := agent.Translation{Config: starter, Notes: []string{}}
	if controller != "" {
		if printed, err = configFor(ctx, controller); err != nil {
			return err
		}
	}
	if agentFile != "" {
		text, err := textfile.Read(agentFile)
		folder, folderErr := filepath.Abs(filepath.Dir(agentFile))
		if err = cmp.Or(err, folderErr); err == nil {
			printed, err = agent.Translate(text, folder)
		}
		if err != nil {
			return yamlconfig.Errorf("%s cannot be translated: %v", agentFile, err)
		}
	}
	if a.json {
		return a.printJSON(printed)
	}
	if controller != "" {
		_, _ = fmt.Fprintln(a.stderr, strings.Join(printed.Notes, "\n"))
	} else if len(printed.Notes) > 0 {
		_, _ = fmt.Fprintf(a.stderr, "The comments at the top list %s to look at.\n", words.Count(len(printed.Notes), "thing", "things"))
	}
	_, err = io.WriteString(a.stdout, printed.Config)
	return err
}
