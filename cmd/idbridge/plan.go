package main

import "github.com/spf13/cobra"

func (a *app) planCommand() *cobra.Command {
	request := runRequest{rehearse: true}
	command := &cobra.Command{
		Use:     "plan",
		Short:   "Show what sync would do, writing to neither the pool nor the store",
		Example: "  idbridge plan\n  idbridge plan --source corp --report plan.csv",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.fullRun(command.Context(), request) },
	}
	a.addRunFlags(command, &request)
	command.Flags().BoolVar(&request.detailedExitCode, "detailed-exitcode", false, "exit 4 if a sync would change anything")
	return command
}
