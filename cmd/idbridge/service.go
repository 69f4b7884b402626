package main

import (
	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/yamlconfig"
)

func (a *app) serviceCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "service",
		Short:   "Manage the Windows service",
		Example: "  idbridge service install --config C:\\ProgramData\\idbridge\\idbridge.yaml\n  idbridge service start",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return yamlconfig.Errorf("say what to do: install, uninstall, start, stop or reload")
		},
	}
	for verb, short := range map[string]string{
		"install":   "Have Windows run the daemon, and close the files that hold secrets",
		"uninstall": "Stop the service and remove it; its files stay",
		"start":     "Start the service, and wait until it serves",
		"stop":      "Stop the service, and wait until it has ended",
		"reload":    "Have the service read its configuration again",
		"run":       "What Windows itself runs",
	} {
		command.AddCommand(&cobra.Command{
			Use: verb, Short: short, Example: "  idbridge service " + verb, Args: cobra.NoArgs, Hidden: verb == "run",
			RunE: func(command *cobra.Command, _ []string) error { return a.manageService(command.Context(), verb) },
		})
	}
	return command
}
