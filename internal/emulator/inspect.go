package emulator

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/encoding/protojson"
)

// Inspector serves what the real service does not show: every user and member, the count
// of calls, and whether a password would sign in. It also stands in for the page on which a password is changed.
func (e *Emulator) Inspector() http.Handler {
	reply := func(writer http.ResponseWriter, body []byte, err error) {
		if err != nil {
			http.Error(writer, err.Error(), http.StatusInternalServerError)
			return
		}
		writer.Header().Set("Content-Type", "application/json")
		_, _ = writer.Write(append(body, '\n'))
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /users", func(writer http.ResponseWriter, _ *http.Request) {
		body, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(&idp.ListUsersResponse{Users: e.Users()})
		reply(writer, body, err)
	})
	mux.HandleFunc("GET /groups", func(writer http.ResponseWriter, _ *http.Request) {
		body, err := json.Marshal(map[string][]Group{"groups": e.Groups()})
		reply(writer, body, err)
	})
	mux.HandleFunc("GET /calls", func(writer http.ResponseWriter, _ *http.Request) {
		body, err := json.Marshal(e.Calls())
		reply(writer, body, err)
	})
	mux.HandleFunc("POST /sign-in", func(writer http.ResponseWriter, request *http.Request) {
		request.Body = http.MaxBytesReader(writer, request.Body, 1<<16)
		result := e.SignIn(request.PostFormValue("login"), request.PostFormValue("password"))
		body, err := json.Marshal(map[string]SignInResult{"result": result})
		reply(writer, body, err)
	})
	mux.HandleFunc("POST /change-password", func(writer http.ResponseWriter, request *http.Request) {
		request.Body = http.MaxBytesReader(writer, request.Body, 1<<16)
		form, result := request.PostFormValue, CommitResult{Result: string(NoSuchUser)}
		if change := e.ChangePassword(form("login"), form("old_password"), form("password"), form("need_change") == "true"); change != nil {
			ctx, cancel := context.WithDeadline(request.Context(), change.item.GetOperationExpiresAt().AsTime().Add(time.Second))
			defer cancel()
			result = change.Wait(ctx)
		}
		body, err := json.Marshal(result)
		reply(writer, body, err)
	})
	return mux
}
