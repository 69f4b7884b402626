package scim

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"
	"unicode/utf8"
)

const (
	// A value takes memory however short it is, so both are limited.
	maxBodyBytes, maxBodyValues = 16 << 20, 600_000
	// largeBody is the size past which requests take turns, so that their memory does not add up.
	largeBody = 256 << 10
)

func (e *exchange) readBody() (json.RawMessage, error) {
	tooLarge := refusal(http.StatusRequestEntityTooLarge, "the body may be at most %d MiB, with %d values", maxBodyBytes>>20, maxBodyValues)
	if e.request.ContentLength > maxBodyBytes {
		return nil, tooLarge
	}
	source := http.MaxBytesReader(e.writer, e.request.Body, maxBodyBytes)
	body, err := io.ReadAll(io.LimitReader(source, largeBody))
	if err == nil && len(body) == largeBody {
		if err := e.awaitTurn(); err != nil {
			return nil, err
		}
		body, err = io.ReadAll(io.MultiReader(bytes.NewReader(body), source))
	}
	if _, exceeded := errors.AsType[*http.MaxBytesError](err); exceeded || countValues(body) > maxBodyValues {
		return nil, tooLarge
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	switch {
	case err != nil:
		return nil, badRequest(invalidSyntax, "the body could not be read to its end")
	case !utf8.Valid(body):
		return nil, badRequest(invalidSyntax, "the body is not UTF-8")
	case !json.Valid(body):
		var offset int64
		if malformed, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(body, &struct{}{})); ok {
			offset = malformed.Offset
		}
		return nil, badRequest(invalidSyntax, "the body is not valid JSON; the fault is at byte %d", offset)
	}
	return body, nil
}

// awaitTurn takes the turn of large requests, which is held until the reply.
func (e *exchange) awaitTurn() error {
	select {
	case e.largeTurn <- struct{}{}:
		e.hasTurn = true
		return nil
	case <-time.After(requestTimeout / 2):
		return refusal(http.StatusTooManyRequests, "bodies of more than %d KiB are taken one at a time; try again", largeBody>>10)
	}
}

func (e *exchange) endTurn() {
	if e.hasTurn {
		<-e.largeTurn
	}
}

// countValues counts the innermost values of a JSON text, by the commas between them.
func countValues(text []byte) int {
	count, quoted := 1, false
	for index := 0; index < len(text); index++ {
		switch char := text[index]; {
		case char == '\\':
			index++
		case char == '"':
			quoted = !quoted
		case char == ',' && !quoted:
			count++
		}
	}
	return count
}
