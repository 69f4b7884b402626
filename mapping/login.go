package mapping

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

const (
	maxLogin     = 254
	maxLocalPart = 64
)

var errNoDomain = errors.New("the login has no domain, and the source has no domain setting")

// legalLogin returns a login that the pool can take, and whether the part
// before the domain had to change for that.
func legalLogin(raw, domain string) (login string, altered bool, err error) {
	local := raw
	if at := strings.LastIndexByte(raw, '@'); at >= 0 {
		local = raw[:at]
		if domain == "" {
			domain = raw[at+1:]
		}
	}
	legal := spell(local, '_')
	login = legal + "@" + domain
	switch {
	case raw == "":
		return "", false, errors.New("the entry has no login")
	case legal == "":
		return "", false, fmt.Errorf("the login %q has no name before its domain", raw)
	case domain == "":
		return "", false, errNoDomain
	case len(legal) > maxLocalPart:
		return "", false, fmt.Errorf("the login has %d characters before its domain, and the pool takes %d", len(legal), maxLocalPart)
	case len(login) > maxLogin:
		return "", false, tooLong(login, maxLogin)
	}
	return login, legal != local, nil
}

// spell returns text in the characters that logins and names of groups share,
// with a filler for each one that is no letter or digit.
func spell(text string, filler byte) string {
	var legal strings.Builder
	for _, char := range transliterate(text) {
		switch {
		case char <= unicode.MaxASCII && (unicode.IsLetter(char) || unicode.IsDigit(char) || strings.ContainsRune("._-", char)):
			legal.WriteRune(char)
		case strings.ContainsRune("'`’ʼ", char):
		case unicode.IsLetter(char) || unicode.IsDigit(char):
			// No Latin spelling is known. The code point keeps different names apart.
			fmt.Fprintf(&legal, "u%x", char)
		default:
			legal.WriteByte(filler)
		}
	}
	return legal.String()
}

// latin spells lower-case letters that do not decompose into a Latin letter
// and a mark. Logins are made from it: changing a row renames people.
var latin = map[rune]string{
	'а': "a", 'б': "b", 'в': "v", 'г': "g", 'д': "d", 'е': "e", 'ё': "e", 'ж': "zh", 'з': "z", 'и': "i", 'й': "y",
	'к': "k", 'л': "l", 'м': "m", 'н': "n", 'о': "o", 'п': "p", 'р': "r", 'с': "s", 'т': "t", 'у': "u", 'ф': "f",
	'х': "kh", 'ц': "ts", 'ч': "ch", 'ш': "sh", 'щ': "shch", 'ъ': "", 'ы': "y", 'ь': "", 'э': "e", 'ю': "yu", 'я': "ya",
	'є': "ye", 'і': "i", 'ї': "yi", 'ґ': "g", 'ў': "u",
	'ә': "a", 'ғ': "g", 'қ': "q", 'ң': "n", 'ө': "o", 'ұ': "u", 'ү': "u", 'һ': "h",
	'ß': "ss", 'æ': "ae", 'œ': "oe", 'ø': "o", 'đ': "d", 'ð': "d", 'þ': "th", 'ł': "l", 'ı': "i",
}

// transliterate spells Cyrillic in Latin letters and drops accents. Other
// scripts pass through.
func transliterate(text string) string {
	var result strings.Builder
	for _, char := range norm.NFC.String(text) {
		if char <= unicode.MaxASCII {
			result.WriteRune(char)
			continue
		}
		lower := unicode.ToLower(char)
		spelling, known := latin[lower]
		switch {
		case known && lower != char:
			result.WriteString(capitalize(spelling))
		case known:
			result.WriteString(spelling)
		case unicode.Is(unicode.Latin, char):
			for _, part := range norm.NFKD.String(string(char)) {
				if !unicode.Is(unicode.Mn, part) {
					result.WriteRune(part)
				}
			}
		case !unicode.Is(unicode.Mn, char):
			result.WriteRune(char)
		}
	}
	return result.String()
}
