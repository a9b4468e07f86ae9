package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"time"
)

const (
	authorityLifetime = 30 * 365 * 24 * time.Hour
	// clockSkew is how far a peer's clock may be behind the issuer's.
	clockSkew = 24 * time.Hour
	// agentName is in every agent's certificate and in no other. It is never looked up.
	agentName = "agent.codedvolume.invalid"
)

// Authority is a certificate authority.
type Authority struct {
	pair            tls.Certificate
	certPEM, keyPEM []byte
}

// NewAuthority makes an authority with a new key.
func NewAuthority() (*Authority, error) {
	now := time.Now()
	certPEM, keyPEM, err := sign(&x509.Certificate{
		Subject:               pkix.Name{CommonName: "CodedVolume CA"},
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(authorityLifetime),
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}, nil)
	if err != nil {
		return nil, fmt.Errorf("make a certificate authority: %w", err)
	}
	return ParseAuthority(certPEM, keyPEM)
}

// ParseAuthority is the inverse of Authority.PEM.
func ParseAuthority(certPEM, keyPEM []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, fmt.Errorf("read the certificate authority: %w", err)
	}
	if !pair.Leaf.IsCA {
		return nil, fmt.Errorf("certificate %q is not an authority's", pair.Leaf.Subject)
	}
	return &Authority{pair: pair, certPEM: bytes.Clone(certPEM), keyPEM: bytes.Clone(keyPEM)}, nil
}

// PEM returns the authority's certificate and private key.
func (a *Authority) PEM() (certPEM, keyPEM []byte) {
	return bytes.Clone(a.certPEM), bytes.Clone(a.keyPEM)
}

// Issue makes a key and a certificate for id.
func (a *Authority) Issue(id Identity, lifetime time.Duration) (Bundle, error) {
	if lifetime <= 0 {
		return Bundle{}, errors.New("a certificate's lifetime must be positive")
	}
	return a.issue(id, time.Now(), lifetime)
}

func (a *Authority) issue(id Identity, now time.Time, lifetime time.Duration) (Bundle, error) {
	if err := id.validate(); err != nil {
		return Bundle{}, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: id.String()},
		NotBefore:   now.Add(-clockSkew),
		NotAfter:    now.Add(lifetime),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	template.URIs = append(template.URIs, id.uri())
	if id.Role == RoleAgent {
		template.DNSNames = []string{agentName}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	certPEM, keyPEM, err := sign(template, &a.pair)
	if err != nil {
		return Bundle{}, fmt.Errorf("issue a certificate for %s: %w", id, err)
	}
	return Bundle{CA: bytes.Clone(a.certPEM), Cert: certPEM, Key: keyPEM}, nil
}

// NeedsIssue reports whether b should be replaced: it is unusable, is not this authority's
// certificate for id, or has used up two thirds of its lifetime.
func (a *Authority) NeedsIssue(b Bundle, id Identity, now time.Time) bool {
	keys, err := b.parse()
	if err != nil || keys.identity != id || !bytes.Equal(b.CA, a.certPEM) {
		return true
	}
	cert := keys.pair.Leaf
	if cert.CheckSignatureFrom(a.pair.Leaf) != nil || now.Before(cert.NotBefore) {
		return true
	}
	lifetime := cert.NotAfter.Sub(cert.NotBefore) - clockSkew
	return cert.NotAfter.Sub(now) <= lifetime/3
}

// sign makes a key, and a certificate for it signed by issuer, or by itself if that is nil.
func sign(template *x509.Certificate, issuer *tls.Certificate) (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return nil, nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), nil
}
