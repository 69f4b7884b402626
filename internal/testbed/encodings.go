package testbed

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

func encodeUTF16(order binary.ByteOrder, text string) string {
	encoded, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
	return string(encoded)
}

// Savings returns a text in each of the ways that an editor might save it.
func Savings(text string) map[string]string {
	const mark = "\ufeff"
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"UTF-8": text, "UTF-8 with a mark": mark + windows, "CRLF": windows,
		"CR": strings.ReplaceAll(text, "\n", "\r"), "CRCRLF": strings.ReplaceAll(text, "\n", "\r\r\n"),
		"UTF-16LE": encodeUTF16(binary.LittleEndian, mark+windows), "UTF-16BE": encodeUTF16(binary.BigEndian, mark+text),
		"UTF-16LE with no mark": encodeUTF16(binary.LittleEndian, windows), "UTF-16BE with no mark": encodeUTF16(binary.BigEndian, text),
	}
}
