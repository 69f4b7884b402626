package ldap

import (
	"slices"
	"strings"
)

// A server knows that an entry of one class is also of that class's superiors. An export lists only what was stored.

// superiors has the direct superior of each well-known class of people and groups, all in lower case.
var superiors = map[string]string{
	"openldapperson": "inetorgperson", "inetorgperson": "organizationalperson", "user": "organizationalperson", "computer": "user",
	"organizationalperson": "person", "contact": "organizationalperson", "residentialperson": "person", "pilotperson": "person", "newpilotperson": "person",
	"ipausergroup": "nestedgroup", "nestedgroup": "groupofnames",
}

// otherStructuralClasses say what an entry is, as those of superiors do. An entry has one line of such classes.
var otherStructuralClasses = []string{
	"person", "nsperson", "account", "device", "organization", "organizationalunit", "organizationalrole", "domain", "domaindns", "country", "locality",
	"container", "nscontainer", "applicationprocess", "alias", "referral", "ldapsubentry", "subentry", "costemplate", "group", "groupofnames",
	"groupofuniquenames", "groupofmembers", "groupofurls", "posixgroup",
}

// auxiliaryClasses only add attributes.
var auxiliaryClasses = []string{
	"top", "extensibleobject", "dcobject", "uidobject", "posixaccount", "shadowaccount", "simplesecurityobject", "sambasamaccount", "sambagroupmapping",
	"krbprincipalaux", "krbticketpolicyaux", "ldappublickey", "labeleduriobject", "pwdpolicy", "inetuser", "nsmemberof", "nsaccount", "nsorgperson",
}

func (r record) hasClass(names ...string) bool {
	return slices.ContainsFunc(r.attributes["objectclass"], func(class string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(class, name) })
	})
}

// addSuperiors completes the entry's classes.
func (r record) addSuperiors() {
	for index := 0; index < len(r.attributes["objectclass"]); index++ {
		if superior := superiors[strings.ToLower(r.attributes["objectclass"][index])]; superior != "" && !r.hasClass(superior) {
			r.attributes["objectclass"] = append(r.attributes["objectclass"], superior)
		}
	}
}

// isOfKnownKind reports whether a well-known class says what the entry is.
func (r record) isOfKnownKind() bool { return r.hasClass(otherStructuralClasses...) }

// guessSuperior returns a class of the company's own, and the well-known one that its attributes say it derives from.
func (r record) guessSuperior() (own, superior string) {
	has := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return r.value(name) != "" })
	}
	switch {
	case r.isOfKnownKind():
		return "", ""
	case has("sn") && has("uid", "mail", "givenname", "displayname", "employeenumber"):
		superior = "inetOrgPerson"
	case has("member"):
		superior = "groupOfNames"
	case has("uniquemember"):
		superior = "groupOfUniqueNames"
	}
	classes := r.attributes["objectclass"]
	index := slices.IndexFunc(classes, func(class string) bool { return !slices.Contains(auxiliaryClasses, strings.ToLower(class)) })
	if index < 0 || superior == "" {
		return "", ""
	}
	return classes[index], superior
}
