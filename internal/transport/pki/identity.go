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
	// RoleReader is for an engine that copies from another volume's snapshot.
	RoleReader Role = "reader"
)

// bound reports whether the role's certificates open one volume only.
func (r Role) bound() bool { return r == RoleEngine || r == RoleReader }

const uriScheme = "codedvolume"

// Identity is what a certificate says of its holder.
type Identity struct {
	Role Role
	// Volume is the ID of the one volume that an engine or a reader may open. Other roles leave it zero.
	Volume [16]byte
}

// String returns the role, followed by a slash and the ID of its volume if it has one.
func (id Identity) String() string {
	if id.Role.bound() {
		return string(id.Role) + "/" + hex.EncodeToString(id.Volume[:])
	}
	return string(id.Role)
}

func (id Identity) validate() error {
	switch id.Role {
	case RoleAdmin, RoleManager, RoleAgent, RoleEngine, RoleReader:
	default:
		return fmt.Errorf("unknown role %q", id.Role)
	}
	if hasVolume := id.Volume != [16]byte{}; hasVolume != id.Role.bound() {
		return fmt.Errorf("role %s: an engine's or a reader's certificate needs a volume, and no other may have one", id.Role)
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
