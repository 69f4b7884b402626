package scheduler

import (
	"errors"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // schedules name time zones, which Windows and small images lack

	"github.com/robfig/cron/v3"
)

// ParseSchedule reads when a source's full runs are due: five cron fields, or a form such as "@every 30m".
func ParseSchedule(text string) (schedule cron.Schedule, err error) {
	text = strings.TrimSpace(text)
	if strings.Contains(text, "TZ=") && !strings.Contains(text, " ") {
		err = errors.New("a time zone with no times") // the library panics on this
	} else if schedule, err = cron.ParseStandard(text); err == nil && schedule.Next(time.Now()).IsZero() {
		err = errors.New("that time never comes")
	}
	if err != nil {
		return nil, fmt.Errorf(`%w; write for example "0 2 * * *", "CRON_TZ=Europe/Moscow 0 2 * * *" or "@every 30m"`, err)
	}
	return schedule, nil
}
