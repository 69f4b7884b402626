package drs

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/oiweiwei/go-msrpc/ssp/krb5"

	"github.com/google/uuid"
	"github.com/oiweiwei/go-msrpc/dcerpc"
	rpcuuid "github.com/oiweiwei/go-msrpc/midl/uuid"
	"github.com/oiweiwei/go-msrpc/msrpc/drsr/drsuapi/v4"
	"github.com/oiweiwei/go-msrpc/msrpc/dtyp"
	"github.com/oiweiwei/go-msrpc/msrpc/epm/epm/v3"
	"github.com/oiweiwei/go-msrpc/ndr"
	"github.com/oiweiwei/go-msrpc/ssp"
	"github.com/oiweiwei/go-msrpc/ssp/credential"
	"github.com/oiweiwei/go-msrpc/ssp/gssapi"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/ntlm"
	"github.com/idbridge/idbridge/internal/secret"
)

// connection is a sealed, bound replication session.
type connection struct {
	host string
	// close ends the sockets, and with them whatever the library is waiting for.
	close      func()
	client     drsuapi.DrsuapiClient
	handle     *drsuapi.Handle
	sessionKey []byte
	// destination is the controller's NTDS Settings, or failing that its site.
	destination uuid.UUID
}

// hostDialer keeps every socket to the configured host, whatever address the
// endpoint mapper names, and closes them when its context ends.
type hostDialer struct {
	lifetime context.Context
	host     string
	// unreached is the port of the last socket, until that is connected.
	unreached *atomic.Value
}

func (d hostDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	d.unreached.Store(port)
	socket, err := (&net.Dialer{}).DialContext(ctx, network, net.JoinHostPort(d.host, port))
	if err == nil {
		d.unreached.Store("")
		context.AfterFunc(d.lifetime, func() { _ = socket.Close() })
	}
	return socket, err
}

// signIn offers one mechanism only, so that Kerberos never falls back to NTLM.
func (o Options) signIn(host, bindName string) ([]gssapi.ContextOption, error) {
	if !o.Kerberos.Serves(host) {
		return []gssapi.ContextOption{
			gssapi.WithCredential(ntlm.NewCredential(bindName, o.Password)), gssapi.WithMechanismFactory(ssp.SPNEGO), gssapi.WithMechanismFactory(ssp.NTLM),
		}, nil
	}
	keys, settings, err := o.Kerberos.Load(host)
	if err != nil {
		return nil, err
	}
	principal := o.Kerberos.Name + "@" + o.Kerberos.Realm
	account := gssapi.WithCredential(credential.NewFromPassword(principal, o.Password.Reveal()))
	if keys != nil {
		account = gssapi.WithCredential(credential.NewFromKeytabV8(principal, keys))
	}
	return []gssapi.ContextOption{
		account,
		gssapi.WithMechanismFactory(ssp.KRB5, &krb5.Config{KRB5Config: settings, DCEStyle: true, DisablePAFXFAST: true, Flags: []int{int(gssapi.MutualAuthn)}}),
	}, nil
}

func connect(ctx context.Context, host, bindName string, options Options) (*connection, error) {
	signIn, err := options.signIn(host, bindName)
	if err != nil {
		return nil, err
	}
	// The library ties a connection to the context that it was made with.
	lifetime, end := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, end)()
	opened := &connection{host: host, close: end}
	secured := gssapi.NewSecurityContext(lifetime, signIn...)

	var unreached atomic.Value
	dialer, limit := dcerpc.WithDialer(hostDialer{lifetime: lifetime, host: host, unreached: &unreached}), dcerpc.WithTimeout(options.Timeout)
	transport, err := dcerpc.Dial(secured, "ncacn_ip_tcp:"+host, dialer, limit,
		epm.EndpointMapper(secured, net.JoinHostPort(host, "135"), dialer, limit, dcerpc.WithInsecure()))
	if err == nil {
		opened.close = func() {
			end()
			_ = transport.Close(lifetime)
		}
		err = opened.bind(secured, transport)
	}
	if err != nil {
		opened.close()
		port, _ := unreached.Load().(string)
		return nil, explainConnect(ctx, err, port, options.Kerberos.Serves(host))
	}
	return opened, nil
}

var errSignIn = errors.New("the sign-in failed")

// explainConnect blames a port only if that could not be reached.
func explainConnect(ctx context.Context, err error, unreached string, byKerberos bool) error {
	switch err = explainTimeout(ctx, err); {
	case unreached != "":
		return fmt.Errorf("TCP port %s cannot be reached: %w; open port 135 and the dynamic RPC ports", unreached, err)
	case ctx.Err() != nil:
		return err
	case byKerberos:
		return fmt.Errorf("%w by Kerberos: %w; url must name the controller as its principal host/NAME does", errSignIn, err)
	}
	return fmt.Errorf("%w by NTLM: %w; replication needs NTLM or bind.keytab, or bind.seal with a KDC in reach", errSignIn, err)
}

// explainTimeout replaces the library's account of a socket that we closed.
func explainTimeout(ctx context.Context, err error) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return errors.New("the controller did not answer in time; a firewall may be dropping the connection")
	}
	return err
}

// clientGUID is what MS-DRSR has a caller that is not a controller present.
const clientGUID = "e24d201a-4fd6-11d1-a3da-0000f875ae0d"

func (c *connection) bind(ctx context.Context, transport dcerpc.Conn) (err error) {
	if c.client, err = drsuapi.NewDrsuapiClient(ctx, transport, dcerpc.WithSeal(), dcerpc.WithTargetName("host/"+c.host)); err != nil {
		return err
	}
	// A renamed domain has an epoch above 0, and refuses requests with another.
	for epoch, retried := uint32(0), false; ; retried = true {
		ours, err := ndr.Marshal(&drsuapi.ExtensionsInt{
			Flags: drsuapi.ExtGetNCChangesRequestV8 | drsuapi.ExtGetNCChangesReplyV6 | drsuapi.ExtStrongEncryption, ReplicationEpoch: epoch,
		}, ndr.Opaque)
		if err != nil {
			return err
		}
		reply, err := c.client.Bind(ctx, &drsuapi.BindRequest{
			ClientDSA: (*dtyp.UUID)(dtyp.GUIDFromUUID(rpcuuid.MustParse(clientGUID))), Client: &drsuapi.Extensions{Data: ours},
		})
		if err != nil {
			return fmt.Errorf("bind: %w", err)
		}
		c.handle, c.destination = reply.DRS, siteOf(reply.Server)
		if epoch = serverEpoch(reply.Server); epoch == 0 || retried {
			break
		}
	}
	key, _ := gssapi.GetAttribute(c.client.Conn().Context(), gssapi.AttributeSessionKey)
	if c.sessionKey, _ = key.([]byte); len(c.sessionKey) == 0 {
		return errors.New("the connection has no session key")
	}
	return nil
}

func siteOf(extensions *drsuapi.Extensions) uuid.UUID {
	const offset, end = 4, 20 // after the flags
	if extensions == nil || len(extensions.Data) < end {
		return uuid.Nil
	}
	return connectors.SwapGUID(uuid.UUID(extensions.Data[offset:end]))
}

func serverEpoch(extensions *drsuapi.Extensions) uint32 {
	const offset = 24 // after the flags, the site's GUID and the process id
	if extensions == nil || len(extensions.Data) < offset+4 {
		return 0
	}
	return binary.LittleEndian.Uint32(extensions.Data[offset:])
}

var (
	errAccessDenied  = errors.New("access is denied")
	errNotReplicated = errors.New("the controller did not return the account")
)

// unicodePwd is 1.2.840.113556.1.4.90: the number of its prefix in our table,
// then its last part.
const (
	prefixNumber = 9
	unicodePwd   = prefixNumber<<16 | 90
)

var attributePrefix = []byte{0x2a, 0x86, 0x48, 0x86, 0xf7, 0x14, 0x01, 0x04}

func hashRequest(handle *drsuapi.Handle, destination, guid uuid.UUID) *drsuapi.GetNCChangesRequest {
	// A prefix table ends with the schema's signature: 0xFF, and 20 bytes that are zero when unknown.
	signature := append([]byte{0xff}, make([]byte, 20)...)
	return &drsuapi.GetNCChangesRequest{Handle: handle, InVersion: 8, In: &drsuapi.MessageGetNCChangesRequest{
		Value: &drsuapi.MessageGetNCChangesRequest_V8{V8: &drsuapi.MessageGetNCChangesRequestV8{
			DSAObjectDestination: (*dtyp.UUID)(dtyp.GUIDFromUUID(rpcuuid.MustParse(destination.String()))),
			NC:                   &drsuapi.DSName{GUID: dtyp.GUIDFromUUID(rpcuuid.MustParse(guid.String()))},
			Flags:                drsuapi.InitSync | drsuapi.WritableReplica,
			MaxObjectsCount:      1,
			ExtendedOperation:    drsuapi.ExtendedOperationReplicationObject,
			PartialAttributeSet:  &drsuapi.PartialAttributeVectorV1Ext{Version: 1, PartialAttribute: []uint32{unicodePwd}},
			PrefixTableDestination: &drsuapi.SchemaPrefixTable{PrefixEntry: []*drsuapi.PrefixTableEntry{
				{Index: prefixNumber, Prefix: &drsuapi.OID{Elements: attributePrefix}},
				{Prefix: &drsuapi.OID{Elements: signature}},
			}},
		}},
	}}
}

func (c *connection) ntHash(ctx context.Context, guid uuid.UUID, rid uint32) (secret.Text, error) {
	const accessDenied, replicationDenied, badDN, notFound = 5, 8453, 8439, 8333
	defer context.AfterFunc(ctx, c.close)()
	response, err := c.client.GetNCChanges(ctx, hashRequest(c.handle, c.destination, guid))
	switch {
	case response != nil && (response.Return == accessDenied || response.Return == replicationDenied):
		return secret.Text{}, errAccessDenied
	case response != nil && (response.Return == badDN || response.Return == notFound):
		return secret.Text{}, errNotReplicated
	case response != nil && response.Return != 0:
		return secret.Text{}, fmt.Errorf("the controller answers with Windows error %d: %w", response.Return, err)
	case err != nil:
		return secret.Text{}, explainTimeout(ctx, err)
	}
	reply, _ := response.Out.GetValue().(*drsuapi.MessageGetNCChangesReplyV6)
	encrypted, err := encryptedHash(reply, guid)
	if err != nil || encrypted == nil {
		return secret.Text{}, err
	}
	return decryptHash(c.sessionKey, rid, encrypted)
}
