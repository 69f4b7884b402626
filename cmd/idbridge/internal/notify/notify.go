// Package notify tells an operator when to look, by a webhook and by e-mail.
package notify

import (
	"context"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/sync/engine"
)

// Channels returns those that are configured.
func Channels(settings *config.Config) (channels []engine.Channel) {
	if !settings.Webhook.URL.IsZero() {
		channels = append(channels, engine.Channel{Name: "webhook", Notify: webhook(settings.Webhook).post})
	}
	if settings.Email.Server != "" {
		channel := engine.Channel{Name: "email", Notify: mailer(settings.Email).notify, Damped: true}
		if settings.Email.Digest {
			channel.Digest, channel.DigestAt = mailer(settings.Email).digest, settings.Email.DigestTime
		}
		channels = append(channels, channel)
	}
	return channels
}

// Test sends a notice by each channel.
func Test(ctx context.Context, settings *config.Config, report func(engine.Finding)) {
	channels := Channels(settings)
	if len(channels) == 0 {
		report(engine.Finding{Level: engine.Warning, Subject: "notices", Message: "there is no channel to test", Cure: "set email or webhook.url"})
	}
	for _, channel := range channels {
		news := engine.Notice{Event: "test", Text: `This is a test from "idbridge check".`, PoolID: settings.Hub.UserpoolID, Healthy: true, Problems: []engine.Problem{}}
		if err := channel.Notify(ctx, news); err != nil {
			report(engine.Failed(channel.Name, err, "check its settings, and the route to its server"))
		} else {
			report(engine.Finding{Level: engine.Pass, Subject: channel.Name, Message: "a test notice has been sent"})
		}
	}
}
