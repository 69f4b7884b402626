// Package service talks to what runs the daemon: systemd, or the service manager of Windows.
package service

import (
	"os"
	"os/signal"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// Systemd follows sd_notify(3). Without systemd, it only turns SIGHUP into reloads.
type Systemd struct {
	reloads  chan string
	watchdog bool
}

// NewSystemd starts to take SIGHUP.
func NewSystemd() Systemd {
	interval, _ := systemd.SdWatchdogEnabled(false)
	s, hangUps := Systemd{make(chan string), interval > 0}, make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	go func() {
		for range hangUps {
			s.reloads <- "SIGHUP"
		}
	}()
	return s
}

// notify has nobody to tell of an error. If systemd hears nothing, it restarts the daemon.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

// Reloads gives an element for each SIGHUP.
func (s Systemd) Reloads() <-chan string { return s.reloads }

// Ready says that the daemon serves.
func (Systemd) Ready() { notify(systemd.SdNotifyReady) }

// Reloading lasts until the next Ready.
func (Systemd) Reloading() { notify(systemd.SdNotifyReloading) }

// Stopping says that the daemon drains.
func (Systemd) Stopping() { notify(systemd.SdNotifyStopping) }

// Alive feeds the watchdog, unless the workers are stuck.
func (s Systemd) Alive(stuck error) {
	if s.watchdog && stuck == nil {
		notify(systemd.SdNotifyWatchdog)
	}
}
