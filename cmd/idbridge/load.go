package main

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

const configName = "idbridge.yaml"

// installedConfig is where an installed idbridge has its configuration.
func installedConfig() string {
	if runtime.GOOS == "windows" {
		return filepath.Join(cmp.Or(os.Getenv("ProgramData"), `C:\ProgramData`), "idbridge", configName)
	}
	return filepath.Join("/etc/idbridge", configName)
}

// configFile is the one that was named, or else that in the working folder, or else the installed one.
func (a *app) configFile() string {
	if _, err := os.Stat(configName); a.configPath == "" && err != nil {
		if _, err := os.Stat(installedConfig()); !errors.Is(err, fs.ErrNotExist) {
			return installedConfig()
		}
	}
	return cmp.Or(a.configPath, configName)
}

// readEnvironment puts a file's variables into the environment, where those for a proxy or for traces count too. It returns its name.
// The file beside the installed configuration only fills gaps, and may be closed to all but systemd.
func (a *app) readEnvironment() (path string, err error) {
	named := a.envPath != ""
	if path = a.envPath; !named && a.configFile() != installedConfig() {
		return "", nil
	}
	path = cmp.Or(path, filepath.Join(filepath.Dir(installedConfig()), "environment"))
	text, err := textfile.Read(path)
	switch {
	case err != nil && named:
		return "", yamlconfig.Errorf("--env-file: %v", err)
	case err != nil, !named && os.Getenv("INVOCATION_ID") != "" && os.Getppid() == 1: // systemd has read it, and forgives more
		return "", nil
	}
	variables, err := yamlconfig.ParseEnvironment(path, text)
	for name, value := range variables {
		if _, set := os.LookupEnv(name); named || !set || a.fromFile[name] {
			a.fromFile[name] = true
			err = errors.Join(err, os.Setenv(name, value))
		}
	}
	return path, err
}

// loadConfig reads the configuration. With storeOnly, it does without every secret but the store's.
func (a *app) loadConfig(storeOnly bool) (*config.Config, error) {
	envPath, err := a.readEnvironment()
	if err != nil {
		return nil, err
	}
	load := config.Load
	if storeOnly {
		load = config.LoadForStore
	}
	loaded, err := load(a.configFile(), os.LookupEnv)
	if err == nil && envPath != "" {
		loaded.SecretFiles["the environment file"] = envPath
	}
	return loaded, err
}

// load reads the configuration, and makes the logger that it describes.
func (a *app) load() (*config.Config, *slog.Logger, error) {
	loaded, err := a.loadConfig(a.storeOnly)
	if err != nil {
		return nil, nil, err
	}
	return loaded, telemetry.NewLogger(a.stderr, loaded.Log.Format, loaded.Log.Level), nil
}
