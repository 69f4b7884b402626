package scim

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/elimity-com/scim/schema"
)

const coreURN = "urn:ietf:params:scim:schemas:core:2.0:"

// description is a discovery document. The library gives schemas in this form.
type description = map[string]any

func (e *exchange) discover(endpoint, id string) error {
	if e.query.Filter != nil && endpoint != "serviceproviderconfig" {
		return refusal(http.StatusForbidden, "schemas and resource types cannot be filtered")
	}
	var all []description
	switch endpoint {
	case "schemas":
		all = e.describeSchemas()
	case "resourcetypes":
		all = []description{e.describeKind(e.users.kind), e.describeKind(e.groups.kind)}
	default:
		e.reply(http.StatusOK, e.describeProvider())
		return nil
	}
	if id == "" {
		rendered := make([]json.RawMessage, len(all))
		for index, described := range all {
			rendered[index], _ = json.Marshal(described) // it has only plain values
		}
		e.reply(http.StatusOK, renderList(rendered, 0, len(all)))
		return nil
	}
	for _, described := range all {
		if name, _ := described["id"].(string); strings.EqualFold(name, id) {
			e.reply(http.StatusOK, described)
			return nil
		}
	}
	return refusal(http.StatusNotFound, "there is no such schema or resource type")
}

func (e *exchange) meta(resourceType, path string) description {
	return description{"resourceType": resourceType, "location": e.baseURL + "/" + path}
}

func (e *exchange) describeProvider() description {
	return description{
		"schemas":        []string{coreURN + "ServiceProviderConfig"},
		"patch":          description{"supported": true},
		"bulk":           description{"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
		"filter":         description{"supported": true, "maxResults": maxResults},
		"changePassword": description{"supported": e.Passwords},
		"sort":           description{"supported": false},
		"etag":           description{"supported": true},
		"authenticationSchemes": []description{{
			"type": "oauthbearertoken", "name": "Bearer token", "description": "A token of the source, from idbridge's configuration", "primary": true,
		}},
		"meta": e.meta("ServiceProviderConfig", "ServiceProviderConfig"),
	}
}

func (e *exchange) describeKind(of *kind) description {
	extensions := []description{}
	for _, extension := range of.extensions {
		extensions = append(extensions, description{"schema": extension.ID, "required": false})
	}
	return description{
		"schemas": []string{coreURN + "ResourceType"}, "id": of.name, "name": of.name, "description": of.core.Description.Value(),
		"endpoint": "/" + of.endpoint, "schema": of.core.ID, "schemaExtensions": extensions, "meta": e.meta("ResourceType", "ResourceTypes/"+of.name),
	}
}

func (e *exchange) describeSchemas() (all []description) {
	for _, of := range []*kind{e.users.kind, e.groups.kind} {
		for _, definition := range slices.Concat([]schema.Schema{of.core}, of.extensions) {
			described := definition.ToMap()
			described["meta"] = e.meta("Schema", "Schemas/"+definition.ID)
			attributes, _ := described["attributes"].([]description)
			for _, attribute := range attributes {
				if attribute["name"] == of.unique && definition.ID == of.core.ID {
					attribute["uniqueness"] = "server" // which the RFC does not ask of a group's name
				}
			}
			all = append(all, described)
		}
	}
	return all
}
