package connectors

import "strings"

// otherNames has the second names and the OIDs of the standard attributes (RFC 4519, RFC 4524 and RFC 2798).
var otherNames = map[string]string{
	"commonname": "cn", "2.5.4.3": "cn", "surname": "sn", "2.5.4.4": "sn", "gn": "givenname", "2.5.4.42": "givenname",
	"userid": "uid", "0.9.2342.19200300.100.1.1": "uid", "rfc822mailbox": "mail", "0.9.2342.19200300.100.1.3": "mail",
	"organizationname": "o", "2.5.4.10": "o", "organizationalunitname": "ou", "2.5.4.11": "ou",
	"domaincomponent": "dc", "0.9.2342.19200300.100.1.25": "dc", "countryname": "c", "2.5.4.6": "c",
	"localityname": "l", "locality": "l", "2.5.4.7": "l", "stateorprovincename": "st", "2.5.4.8": "st", "streetaddress": "street", "2.5.4.9": "street",
	"fax": "facsimiletelephonenumber", "mobiletelephonenumber": "mobile", "hometelephonenumber": "homephone", "pagertelephonenumber": "pager",
	"friendlycountryname": "co", "favouritedrink": "drink", "emailaddress": "email", "pkcs9email": "email",
	"2.5.4.0": "objectclass", "2.5.4.12": "title", "2.5.4.13": "description", "2.5.4.20": "telephonenumber", "2.5.4.31": "member",
	"2.5.4.35": "userpassword", "2.5.4.50": "uniquemember", "2.16.840.1.113730.3.1.241": "displayname",
}

// PrimaryName returns, in lower case, the name by which servers call a standard LDAP attribute that has several. Options stay.
func PrimaryName(attribute string) string {
	attribute = strings.ToLower(attribute)
	name, _, _ := strings.Cut(attribute, ";")
	if primary := otherNames[name]; primary != "" {
		return primary + attribute[len(name):]
	}
	return attribute
}
