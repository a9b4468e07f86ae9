// Package pki issues the certificates of CodedVolume's parts, and secures gRPC with them.
//
// A certificate names a role, and for an engine a volume. It names no host or address, so
// it stays good when a pod moves, and nothing depends on DNS.
package pki

import (
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"
)

// Role says what a certificate's holder may do.
type Role string

// The roles. Their rights are listed in authorize.go.
const (
	RoleAdmin   Role = "admin"
	RoleManager Role = "manager"
	RoleAgent   Role = "agent"
	RoleEngine  Role = "engine"
)

const uriScheme = "codedvolume"

// Identity is what a certificate says of its holder.
type Identity struct {
	Role Role
	// Volume is the ID of the one volume that an engine may open. Other roles leave it zero.
	Volume [16]byte
}

// String returns the role, and for an engine "engine/" and its volume's ID.
func (id Identity) String() string {
	if id.Role == RoleEngine {
		return string(id.Role) + "/" + hex.EncodeToString(id.Volume[:])
	}
	return string(id.Role)
}

func (id Identity) validate() error {
	switch id.Role {
	case RoleAdmin, RoleManager, RoleAgent, RoleEngine:
	default:
		return fmt.Errorf("unknown role %q", id.Role)
	}
	if hasVolume := id.Volume != [16]byte{}; hasVolume != (id.Role == RoleEngine) {
		return fmt.Errorf("role %s: an engine's certificate needs a volume, and no other may have one", id.Role)
	}
	return nil
}

func (id Identity) uri() *url.URL { return &url.URL{Scheme: uriScheme, Opaque: id.String()} }

func identityOf(cert *x509.Certificate) (Identity, error) {
	if len(cert.URIs) != 1 || cert.URIs[0].Scheme != uriScheme {
		return Identity{}, fmt.Errorf("certificate %q has no role: it needs one URI such as %s:agent", cert.Subject, uriScheme)
	}
	role, volume, hasVolume := strings.Cut(cert.URIs[0].Opaque, "/")
	id := Identity{Role: Role(role)}
	if hasVolume {
		raw, err := hex.DecodeString(volume)
		if err != nil || len(raw) != len(id.Volume) {
			return Identity{}, fmt.Errorf("certificate %q: volume %q is not 32 hex digits", cert.Subject, volume)
		}
		id.Volume = [16]byte(raw)
	}
	return id, id.validate()
}
