//go:build e2e

package audit_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
)

// BenchmarkAMillionRecords has ten changes for each of 100,000 people, over 200 days. The first of each is a creation.
func BenchmarkAMillionRecords(b *testing.B) {
	const people, total = 100_000, 1_000_000
	key := func(person int) string {
		return fmt.Sprintf("%08x-0000-4000-8000-000000000000", uint32(person)*2654435761)
	}
	for _, kind := range []string{"sqlite", "redis"} {
		b.Run(kind, func(b *testing.B) {
			s := site.New(b, kind)
			data, start := s.OpenStore(), time.Now().AddDate(0, 0, -200)
			for number := 0; number < total; {
				var step store.Step
				for end := number + 1000; number < end; number++ {
					login := fmt.Sprintf("user%d@corp.example", number%people)
					entry := audit.Entry{At: start.Add(time.Duration(number) * 17 * time.Second), Actor: "corp", Source: "corp", Cause: "run", Action: "update", Subject: login, Detail: "job_title",
						OperationID: "ek0madeupoperation01", Keys: []string{key(number % people)}, Old: mapping.Fields{"job_title": "Clerk"}, New: mapping.Fields{"job_title": "Senior clerk"}}
					if number < people {
						entry.Action, entry.Old = "create", nil
						entry.New = mapping.Fields{"username": login, "email": login, "full_name": "Made-up Person", "given_name": "Made-up", "family_name": "Person", "job_title": "Clerk"}
					}
					audit.Changes.Stage(&step, entry)
				}
				_, err := store.Apply(b.Context(), data, step)
				testbed.Must(b, err)
			}
			for person := 0; b.Loop(); person++ {
				page, err := audit.Search(b.Context(), data, audit.Query{Who: key(person * 7919 % people), Limit: 100}, audit.Subject{})
				testbed.Must(b, err)
				testbed.Equal(b, "one person's records", len(page.Records), total/people)
			}
			b.ReportMetric(s.StoreMiB()*(1<<20)/total, "bytes/record")
		})
	}
}
