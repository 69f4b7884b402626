package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/service"
	"github.com/idbridge/idbridge/internal/private"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// serviceResult is the JSON of each of these commands.
type serviceResult struct {
	Done string `json:"done"`
	// Closed are the files that were open to others.
	Closed []string `json:"closed,omitempty"`
}

func (a *app) manageService(ctx context.Context, verb string) (err error) {
	result := serviceResult{Done: verb}
	var told string
	switch verb {
	case "install":
		result.Closed, err = a.installService()
		told = `Installed the service; "idbridge service start" starts it. Its log is in ` + a.logFolder() + "."
	case "uninstall":
		told, err = "Removed the service.", service.Uninstall(ctx)
	case "start":
		told, err = "The service runs.", service.Start(ctx)
	case "stop":
		told, err = "The service has stopped.", service.Stop(ctx)
	case "reload":
		told, err = `Asked the service to reload; "idbridge status" says if that has failed.`, service.Reload(ctx)
	default:
		return service.Run(a.serveAsService)
	}
	if err != nil {
		return err
	}
	return a.print(result, func(out printer) {
		for _, path := range result.Closed {
			out.linef(normal, "Closed %s to other users.", path)
		}
		out.linef(normal, "%s", told)
	})
}

func (a *app) logFolder() string { return filepath.Join(filepath.Dir(a.configFile()), "logs") }

func (a *app) installService() (closed []string, err error) {
	binary, err := os.Executable()
	if err == nil {
		a.configPath, err = filepath.Abs(a.configFile())
	}
	args := []string{"service", "run", "--config", a.configPath}
	if err == nil && a.envPath != "" {
		a.envPath, err = filepath.Abs(a.envPath)
		args = append(args, "--env-file", a.envPath)
	}
	if err != nil {
		return nil, err
	}
	loaded, err := a.loadConfig(false)
	if err != nil {
		return nil, yamlconfig.Errorf("%v\nThe service was not installed.", err)
	}
	for _, path := range slices.Concat([]string{a.configPath, loaded.Store.SQLitePath}, slices.Sorted(maps.Values(loaded.SecretFiles))) {
		if exposure, _ := private.Inspect(path); exposure != nil { // a file that is missing is made closed
			closed, err = append(closed, path), errors.Join(err, private.Restrict(path))
		}
	}
	// The log names people, and each new file of it inherits from the folder.
	if err = errors.Join(err, os.MkdirAll(a.logFolder(), 0o700), private.Restrict(a.logFolder())); err != nil {
		return nil, err
	}
	return closed, service.Install(binary, args)
}

func (a *app) serveAsService(ctx context.Context, above service.Windows) (exitCode int) {
	const mebibytes, files = 50, 10
	log := &lumberjack.Logger{Filename: filepath.Join(a.logFolder(), "idbridge.log"), MaxSize: mebibytes, MaxBackups: files}
	defer func() { _ = log.Close() }()
	a.stderr = log
	err := a.serve(ctx, above)
	if err == nil {
		return exitDone
	}
	_, _ = fmt.Fprintln(log, time.Now().Format(time.RFC3339), "idbridge:", describeError(err))
	if isBadInput(err) {
		return exitUsage
	}
	return exitFailed
}
