package controllers

import (
	"context"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

const (
	authoritySecret = "codedvolume-ca"
	agentSecret     = "codedvolume-agent-tls"
	// certificateLifetime is long because I/O must outlast a manager that is down.
	// A certificate is renewed with a third of it left.
	certificateLifetime = 365 * 24 * time.Hour
)

// issuer holds the certificate authority. The manager makes its Secret, so it survives the chart.
type issuer struct {
	authority *pki.Authority

	mu  sync.Mutex
	own pki.Bundle
}

func newIssuer(ctx context.Context, c *cluster) (*issuer, error) {
	authority, err := pki.NewAuthority()
	if err != nil {
		return nil, err
	}
	cert, key := authority.PEM()
	secret := &corev1.Secret{
		ObjectMeta: c.ownMeta(authoritySecret, "manager"),
		Type:       corev1.SecretTypeTLS,
		Data:       map[string][]byte{pki.CertFile: cert, pki.KeyFile: key},
	}
	if err = c.Create(ctx, secret); apierrors.IsAlreadyExists(err) {
		secret = &corev1.Secret{}
		if err = c.live.Get(ctx, client.ObjectKey{Namespace: c.options.Namespace, Name: authoritySecret}, secret); err == nil {
			authority, err = pki.ParseAuthority(secret.Data[pki.CertFile], secret.Data[pki.KeyFile])
		}
	}
	return &issuer{authority: authority}, err
}

// ownBundle returns the manager's certificate, which never leaves its memory.
func (i *issuer) ownBundle() (pki.Bundle, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	var err error
	if id := (pki.Identity{Role: pki.RoleManager}); i.authority.NeedsIssue(i.own, id, time.Now()) {
		i.own, err = i.authority.Issue(id, certificateLifetime)
	}
	return i.own, err
}

// ensureCertificate keeps a good certificate in the Secret that want describes. Pods read
// theirs at every handshake, so a renewal needs no restart.
func (c *cluster) ensureCertificate(ctx context.Context, want *corev1.Secret, id pki.Identity) error {
	secret, err := find(ctx, c, want.Namespace, want.Name, &corev1.Secret{})
	if err != nil {
		return err
	}
	if secret != nil {
		have := pki.Bundle{CA: secret.Data[pki.CAFile], Cert: secret.Data[pki.CertFile], Key: secret.Data[pki.KeyFile]}
		if !c.issuer.authority.NeedsIssue(have, id, time.Now()) {
			return nil
		}
	}
	bundle, err := c.issuer.authority.Issue(id, certificateLifetime)
	if err != nil {
		return err
	}
	data := map[string][]byte{pki.CAFile: bundle.CA, pki.CertFile: bundle.Cert, pki.KeyFile: bundle.Key}
	if secret == nil {
		want.Type, want.Data = corev1.SecretTypeTLS, data
		return client.IgnoreAlreadyExists(c.Create(ctx, want))
	}
	secret.Data = data
	return ignoreStale(c.Update(ctx, secret))
}

func (c *cluster) removeSecret(ctx context.Context, name string) error {
	secret, err := find(ctx, c, c.options.Namespace, name, &corev1.Secret{})
	if secret == nil {
		return err
	}
	return c.remove(ctx, secret)
}
