package daemon

import (
	"context"
	"slices"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/sync/engine"
)

// gaugeTimeout keeps a store that hangs from failing the whole scrape.
const gaugeTimeout = 5 * time.Second

// gauges are read from the store, so every replica gives the same values.
var gauges = map[string]string{
	"healthy":                               "1 if there is no problem of any kind.",
	"problem":                               "1 if there is a problem of this kind.",
	"store.up":                              "1 if the store answers.",
	"queue.depth":                           "People and groups in the queue.",
	"queue.oldest_age_seconds":              "How long the oldest work of a lane has waited, retries included.",
	"operations.in_flight":                  "Changes that have been begun and have not ended.",
	"failures":                              "People and groups that are not in step.",
	"holds":                                 "Holds that wait for approval.",
	"held_changes":                          "Changes in those holds.",
	"source.lag_seconds":                    "Time since the source was last known to be read up to date.",
	"source.last_success_timestamp_seconds": "When the last complete full run ended; 0 if none has.",
	"source.failing":                        "1 if the source's last run or its watch has failed.",
	"source.people":                         "People in the last complete full run.",
}

func (d *Daemon) observe() error {
	made := map[string]metric.Float64ObservableGauge{}
	var all []metric.Observable
	for name, description := range gauges {
		gauge, err := d.telemetry.Meter.Float64ObservableGauge("idbridge."+name, metric.WithDescription(description))
		if err != nil {
			return err
		}
		made[name], all = gauge, append(all, gauge)
	}
	_, err := d.telemetry.Meter.RegisterCallback(func(ctx context.Context, observer metric.Observer) error {
		ctx, cancel := context.WithTimeout(ctx, gaugeTimeout)
		defer cancel()
		set := func(name string, value float64, labels ...string) {
			observer.ObserveFloat64(made[name], value, telemetry.Labels(labels...))
		}
		d.use(func(g *generation) {
			status, err := g.engine.Status(ctx)
			setHealth(status, set)
			set("store.up", flag(err == nil))
			if err == nil {
				setGauges(status, set)
			}
		})
		return nil
	}, all...)
	return err
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

func setHealth(status engine.Status, set func(name string, value float64, labels ...string)) {
	set("healthy", flag(status.Healthy))
	for _, kind := range engine.ProblemKinds() {
		set("problem", flag(slices.ContainsFunc(status.Problems, func(problem engine.Problem) bool { return problem.Kind == kind })), "kind", string(kind))
	}
}

func setGauges(status engine.Status, set func(name string, value float64, labels ...string)) {
	queue := status.Queue
	for lane, depth := range map[string]int{"urgent": queue.Urgent, "bulk": queue.Bulk, "delayed": queue.Delayed, "working": queue.Working} {
		set("queue.depth", float64(depth), "lane", lane)
	}
	set("queue.oldest_age_seconds", queue.OldestUrgent, "lane", "urgent")
	set("queue.oldest_age_seconds", queue.OldestBulk, "lane", "bulk")
	set("operations.in_flight", float64(len(status.Operations)))
	for _, source := range status.Sources {
		labels := []string{"source", source.Name}
		set("failures", float64(source.Failures), labels...)
		set("holds", float64(source.Holds), labels...)
		set("held_changes", float64(source.HeldChanges), labels...)
		set("source.failing", flag(source.Error != ""), labels...)
		set("source.people", float64(source.People), labels...)
		set("source.last_success_timestamp_seconds", float64(max(source.LastSuccess.Unix(), 0)), labels...)
		if source.Lag != nil {
			set("source.lag_seconds", *source.Lag, labels...)
		}
	}
}
