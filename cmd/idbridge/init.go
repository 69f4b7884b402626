package main

import (
	"cmp"
	_ "embed"
	"fmt"
	"io"
	"path/filepath"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/agent"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"

	"github.com/spf13/cobra"
)

//go:embed starter.yaml
var starter string

func (a *app) initCommand() *cobra.Command {
	var agentFile string
	command := &cobra.Command{
		Use:     "init",
		Short:   "Print a configuration to start from, or one translated from the vendor agent's",
		Example: "  idbridge init > idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return a.printConfig(agentFile) },
	}
	command.Flags().StringVar(&agentFile, "from-agent", "", "translate the Sync Agent's configuration `FILE`")
	return command
}

func (a *app) printConfig(agentFile string) error {
	printed := agent.Translation{Config: starter, Notes: []string{}}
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
	if len(printed.Notes) > 0 {
		_, _ = fmt.Fprintf(a.stderr, "The comments at the top list %s to look at.\n", words.Count(len(printed.Notes), "thing", "things"))
	}
	_, err := io.WriteString(a.stdout, printed.Config)
	return err
}
