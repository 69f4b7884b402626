package private

import (
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/windows"
)

// Restrict leaves a file or folder to the system, administrators and this user, and has it inherit nothing.
func Restrict(path string) error {
	self, err := windows.GetCurrentProcessToken().GetTokenUser()
	if err != nil {
		return err
	}
	var passOn string
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		passOn = "OICI"
	}
	descriptor, err := windows.SecurityDescriptorFromString(fmt.Sprintf("D:P(A;%[1]s;FA;;;SY)(A;%[1]s;FA;;;BA)(A;%[1]s;FA;;;%s)", passOn, self.User.Sid))
	if err == nil {
		err = setAccess(path, descriptor)
	}
	if err != nil {
		return fmt.Errorf("close %s to others: %w", path, err)
	}
	return nil
}

// setAccess stores exactly that list. SetNamedSecurityInfo would add the folder's under Wine.
func setAccess(path string, descriptor *windows.SECURITY_DESCRIPTOR) error {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return err
	}
	const shared = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	file, err := windows.CreateFile(name, windows.READ_CONTROL|windows.WRITE_DAC, shared, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err != nil {
		return err
	}
	defer func() { _ = windows.CloseHandle(file) }()
	return windows.SetKernelObjectSecurity(file, windows.DACL_SECURITY_INFORMATION|windows.PROTECTED_DACL_SECURITY_INFORMATION, descriptor)
}

// RestrictLike gives files the access list of another, as far as this user may.
func RestrictLike(model string, paths ...string) {
	if descriptor, err := windows.GetNamedSecurityInfo(model, windows.SE_FILE_OBJECT, windows.DACL_SECURITY_INFORMATION); err == nil {
		for _, path := range paths {
			_ = setAccess(path, descriptor)
		}
	}
}

// Keep is Restrict for a file that the daemon will need. The service runs as the system.
func Keep(file *os.File) error { return Restrict(file.Name()) }

// crowds are the groups that ordinary users are in.
var crowds = map[windows.WELL_KNOWN_SID_TYPE]string{
	windows.WinWorldSid: "Everyone", windows.WinBuiltinUsersSid: "Users", windows.WinAuthenticatedUserSid: "Authenticated Users",
	windows.WinBuiltinGuestsSid: "Guests", windows.WinAnonymousSid: "Anonymous", windows.WinInteractiveSid: "Interactive", windows.WinNetworkSid: "Network",
}

func crowdOf(sid *windows.SID) string {
	for kind, name := range crowds {
		if sid.IsWellKnown(kind) {
			return name
		}
	}
	if text := sid.String(); strings.HasPrefix(text, "S-1-5-21-") && strings.HasSuffix(text, "-513") {
		return "Domain Users"
	}
	return ""
}

// Inspect says how a file is open to others, if it is. Accounts that have been named in its list are taken as meant.
func Inspect(path string) (*Exposure, error) {
	const opens = windows.FILE_READ_DATA | windows.FILE_WRITE_DATA | windows.WRITE_DAC | windows.GENERIC_READ | windows.GENERIC_WRITE | windows.GENERIC_ALL
	exposure := func(crowd string) *Exposure {
		return &Exposure{"its access list lets " + crowd + " in", `in its properties, under Security, disable inheritance and remove that group`}
	}
	descriptor, err := windows.GetNamedSecurityInfo(path, windows.SE_FILE_OBJECT, windows.DACL_SECURITY_INFORMATION)
	if err != nil {
		return nil, err
	}
	list, _, _ := descriptor.DACL()
	if list == nil {
		return exposure("Everyone"), nil
	}
	for index := range uint32(list.AceCount) {
		var entry *windows.ACCESS_ALLOWED_ACE
		if err := windows.GetAce(list, index, &entry); err != nil {
			return nil, err
		}
		if entry.Header.AceType != windows.ACCESS_ALLOWED_ACE_TYPE || entry.Mask&opens == 0 {
			continue
		}
		if crowd := crowdOf((*windows.SID)(unsafe.Pointer(&entry.SidStart))); crowd != "" { //nolint:gosec // that is the entry's layout
			return exposure(crowd), nil
		}
	}
	return nil, nil
}
