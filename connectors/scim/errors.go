package scim

import (
	"fmt"
	"net/http"

	scimerrors "github.com/elimity-com/scim/errors"
)

// The kinds of bad request.
const (
	invalidFilter = scimerrors.ScimTypeInvalidFilter
	invalidPath   = scimerrors.ScimTypeInvalidPath
	invalidSyntax = scimerrors.ScimTypeInvalidSyntax
	invalidValue  = scimerrors.ScimTypeInvalidValue
	mutability    = scimerrors.ScimTypeMutability
	noTarget      = scimerrors.ScimTypeNoTarget
	tooMany       = scimerrors.ScimTypeTooMany
)

// clientError is an error that the client is told of. Any other is the store's.
type clientError = scimerrors.ScimError

// badRequest must never be given an attribute's value, which may be a password.
func badRequest(kind scimerrors.ScimType, format string, args ...any) error {
	return clientError{Status: http.StatusBadRequest, ScimType: kind, Detail: fmt.Sprintf(format, args...)}
}

func refusal(status int, format string, args ...any) error {
	return clientError{Status: status, Detail: fmt.Sprintf(format, args...)}
}

func notUnique(format string, args ...any) error {
	return clientError{Status: http.StatusConflict, ScimType: scimerrors.ScimTypeUniqueness, Detail: fmt.Sprintf(format, args...)}
}
