package main

import (
	_ "embed"
	"io"

	"github.com/spf13/cobra"
)

//go:embed starter.yaml
var starter string

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Print a configuration to start from",
		Example: "  idbridge init > idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if a.json {
				return a.printJSON(struct {
					Config string `json:"config"`
				}{starter})
			}
			_, err := io.WriteString(a.stdout, starter)
			return err
		},
	}
}
