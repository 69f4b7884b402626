package hub

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/secret"
)

// Class says what to do about a failure.
type Class int

// The classes of failure. The zero Class is for errors that are not the cloud's.
const (
	// Transient failures may pass. The change may or may not have been made.
	Transient Class = iota + 1
	// Refused requests would be refused again, unless the pool has changed.
	Refused
	// Quota is a limit that waiting will not lift.
	Quota
	// Denied means that the credentials or their roles are wrong, for every call alike.
	Denied
	// Outage means that nothing has succeeded for longer than Options.Patience.
	Outage
)

// SuspendCall is the Call of a suspension's Error.
const SuspendCall = "suspend the user"

// Error is a failed call or operation.
type Error struct {
	Call    string
	Class   Class
	Code    codes.Code
	Message string
	Cure    string
	// RequestID is the cloud's x-request-id, which its support asks for.
	RequestID string
	// Ended is set when the operation is over, or lost. Its idempotency key
	// would only replay it, so another attempt needs a new one.
	Ended bool
	// Lost is set when the operation can no longer be polled. A replay may
	// still tell how it ended.
	Lost bool
}

func (e *Error) Error() string {
	text := e.Cause()
	if e.RequestID != "" {
		text += " (x-request-id " + e.RequestID + ")"
	}
	if e.Cure != "" {
		text += "; " + e.Cure
	}
	return text
}

// Cause returns the message without the cure, and without what differs from one request to the next.
func (e *Error) Cause() string { return fmt.Sprintf("%s: %s: %s", e.Call, e.Code, e.Message) }

// ClassOf returns the class of a failure of the cloud, or zero.
func ClassOf(err error) Class {
	if failure, ok := errors.AsType[*Error](err); ok {
		return failure.Class
	}
	return 0
}

func isNotFound(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.Class == Refused && failure.Code == codes.NotFound
}

func classify(call string, err error, hidden ...secret.Text) *Error {
	if err == nil {
		return nil
	}
	if known, ok := errors.AsType[*Error](err); ok {
		copied := *known
		return &copied
	}
	reply := status.Convert(err)
	failure := &Error{Call: call, Class: Refused, Code: reply.Code(), Message: scrub(reply.Message(), hidden)}
	if identified, ok := errors.AsType[identifiedError](err); ok {
		failure.RequestID = identified.requestID
	}
	switch reply.Code() {
	case codes.Unavailable:
		failure.Class = Transient
		if strings.Contains(failure.Message, "x509: ") {
			failure.Class, failure.Cure = Denied, "the server's certificate is not trusted; check hub.endpoint and hub.ca_file"
		}
	case codes.DeadlineExceeded, codes.Internal, codes.Unknown, codes.Aborted, codes.Canceled, codes.DataLoss:
		failure.Class = Transient
	case codes.ResourceExhausted:
		failure.Class = Transient
		if isQuota(reply) {
			failure.Class, failure.Cure = Quota, "ask Yandex Cloud support to raise the quota, then run sync again"
		}
	case codes.Unauthenticated:
		failure.Class, failure.Cure = Denied, "the cloud does not accept the credentials; check hub.key_file or hub.token"
	case codes.PermissionDenied:
		failure.Class = Denied
		failure.Cure = "give the service account the role organization-manager.userpools.syncAgent on the organization"
	default:
		failure.Cure = "correct the entry or the mapping, then run sync again"
	}
	return failure
}

var (
	quotaWording = regexp.MustCompile(`(?i)quota`)
	rateWording  = regexp.MustCompile(`(?i)rate|request|second|minute|concurrent|operations`)
)

// isQuota tells a quota from a rate limit. That a quota comes with a detail is
// only inferred, so the wording counts too.
func isQuota(reply *status.Status) bool {
	quota := quotaWording.MatchString(reply.Message()) && !rateWording.MatchString(reply.Message())
	for _, detail := range reply.Proto().GetDetails() {
		if detail.MessageIs(&errdetails.RetryInfo{}) {
			return false
		}
		// Google's message and Yandex's own share the name.
		quota = quota || strings.HasSuffix(detail.GetTypeUrl(), ".QuotaFailure")
	}
	return quota
}

var hashShape = regexp.MustCompile(`\b[0-9A-Fa-f]{32}\b|\{(?i:PBKDF2|PKCS5S2)[^}]*\}\S+`)

// scrub removes secrets that a server has quoted back. It goes by shape too,
// since whoever resumes an operation does not know what was sent.
func scrub(message string, hidden []secret.Text) string {
	for _, text := range hidden {
		if !text.IsZero() {
			message = strings.ReplaceAll(message, text.Reveal(), fmt.Sprint(text))
		}
	}
	return hashShape.ReplaceAllString(message, fmt.Sprint(secret.Text{}))
}
