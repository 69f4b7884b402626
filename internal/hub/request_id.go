package hub

import (
	"context"
	"regexp"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// identifiedError is a call's error with the id under which the cloud has logged the request.
type identifiedError struct {
	error
	requestID string
}

func (e identifiedError) GRPCStatus() *status.Status { return status.Convert(e.error) }

var plainID = regexp.MustCompile(`^[\w.:-]{1,100}$`)

func requestID(parts ...metadata.MD) string {
	for _, id := range metadata.Join(parts...).Get("x-request-id") {
		if plainID.MatchString(id) {
			return id
		}
	}
	return ""
}

// keepRequestID looks in the trailer too, since a reply that is only an error has no header.
func keepRequestID(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	var header, trailer metadata.MD
	if err := invoke(ctx, method, request, reply, conn, append(options, grpc.Header(&header), grpc.Trailer(&trailer))...); err != nil {
		return identifiedError{err, requestID(header, trailer)}
	}
	return nil
}
