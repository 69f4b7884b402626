// Package listing has what the commands, the API and the console share in showing the audit log and lists of people.
package listing

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/engine"
)

// ParseSince reads a date or a time, which without a zone is in UTC, or a length of time before now. It is zero for no text.
func ParseSince(text string, now time.Time) (time.Time, error) {
	if text = strings.TrimSpace(text); text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly, time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04", "2006-01-02T15:04:05", "2006-01-02 15:04:05 UTC"} {
		if moment, err := time.Parse(layout, text); err == nil {
			return moment, nil
		}
	}
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return now.AddDate(0, 0, -int(days)), nil
	}
	if span, err := time.ParseDuration(text); err == nil && span >= 0 {
		return now.Add(-span), nil
	}
	return time.Time{}, yamlconfig.Errorf("since is %q, which is not like 2026-03-01, 2026-03-01T09:00:00+03:00, 12h or 7d", text)
}

// Value is one field of a record, before and after.
type Value struct {
	Field    mapping.Field
	Old, New string
}

// Values returns a record's fields in order.
func Values(entry engine.AuditEntry) (values []Value) {
	for _, field := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(entry.Old)), maps.Keys(entry.New))))) {
		values = append(values, Value{field, entry.Old[field], entry.New[field]})
	}
	return values
}

// EachRecord visits up to so many records, or all for a limit of 0, a page at a time. It returns where the next page starts.
func EachRecord(ctx context.Context, opened *engine.Engine, query engine.AuditQuery, visit func(engine.AuditEntry) error) (next string, err error) {
	const pageSize = 2000
	if query.Limit < 0 {
		return "", yamlconfig.Errorf("the limit cannot be negative")
	}
	for left := cmp.Or(query.Limit, math.MaxInt); left > 0; left -= query.Limit {
		query.Limit = min(left, pageSize)
		page, err := opened.Audit(ctx, query)
		for index := 0; err == nil && index < len(page.Records); index++ {
			err = visit(page.Records[index])
		}
		if query.After = page.Next; err != nil || page.Next == "" {
			return "", err
		}
	}
	return query.After, nil
}

// WriteAuditJSON writes one document, with "records" and "next", without keeping them in memory.
func WriteAuditJSON(ctx context.Context, to io.Writer, opened *engine.Engine, query engine.AuditQuery) error {
	const start = `{"records": [`
	before := start
	next, err := EachRecord(ctx, opened, query, func(entry engine.AuditEntry) error {
		text, err := json.Marshal(entry)
		if err == nil {
			_, err = fmt.Fprintf(to, "%s\n%s", before, text)
		}
		before = ","
		return err
	})
	if err == nil {
		_, err = fmt.Fprintf(to, "%s\n], \"next\": %q}\n", strings.TrimPrefix(before, ","), next)
	}
	return err
}

// WriteAuditCSV writes a row for each record.
func WriteAuditCSV(ctx context.Context, to io.Writer, opened *engine.Engine, query engine.AuditQuery) error {
	sheet, err := textfile.NewCSV(to, "time", "actor", "action", "subject", "source", "cause", "old", "new", "detail", "operation_id")
	if err != nil {
		return err
	}
	_, err = EachRecord(ctx, opened, query, func(entry engine.AuditEntry) error {
		var before, after []string
		for _, value := range Values(entry) {
			if entry.Old != nil {
				before = append(before, fmt.Sprintf("%s=%q", value.Field, value.Old))
			}
			if entry.New != nil {
				after = append(after, fmt.Sprintf("%s=%q", value.Field, value.New))
			}
		}
		sheet.Add(entry.At.UTC().Format(time.RFC3339), entry.Actor, entry.Action, entry.Subject, entry.Source, entry.Cause,
			strings.Join(before, "; "), strings.Join(after, "; "), cmp.Or(strings.Join(entry.Members, ", "), entry.Detail), entry.OperationID)
		return nil
	})
	if err != nil {
		return err
	}
	return sheet.Flush()
}

// WriteListCSV writes a row for each person.
func WriteListCSV(to io.Writer, list engine.List) error {
	sheet, err := textfile.NewCSV(to, "login", "status", "states", "full_name", "email", "source", "external_id", "dn")
	if err != nil {
		return err
	}
	for _, match := range list.People {
		sheet.Add(match.Name(), match.Status, strings.Join(match.States, ", "), match.FullName, match.Email, match.Source, match.ExternalID, match.DN)
	}
	return sheet.Flush()
}
