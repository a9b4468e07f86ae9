package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// The files of a bundle's directory. They are also the keys of a kubernetes.io/tls Secret.
const (
	CAFile   = "ca.crt"
	CertFile = "tls.crt"
	KeyFile  = "tls.key"
)

// Bundle is all that one part needs for mutual TLS, in PEM.
type Bundle struct {
	// CA holds the authorities to trust. There may be several while one replaces another.
	CA        []byte
	Cert, Key []byte
}

// ReadBundle reads a bundle's files from dir.
func ReadBundle(dir string) (Bundle, error) {
	var b Bundle
	for _, f := range b.files() {
		data, err := os.ReadFile(filepath.Join(dir, f.name))
		if err != nil {
			return Bundle{}, err
		}
		*f.data = data
	}
	return b, nil
}

// Write stores b in dir, for its owner alone, replacing each file in one step.
func (b Bundle) Write(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range b.files() {
		if err := replaceFile(filepath.Join(dir, f.name), *f.data); err != nil {
			return err
		}
	}
	return nil
}

type bundleFile struct {
	name string
	data *[]byte
}

func (b *Bundle) files() []bundleFile {
	return []bundleFile{{CAFile, &b.CA}, {CertFile, &b.Cert}, {KeyFile, &b.Key}}
}

func replaceFile(path string, data []byte) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}

// keys is a parsed Bundle.
type keys struct {
	roots    *x509.CertPool
	pair     tls.Certificate
	identity Identity
}

func (b Bundle) parse() (*keys, error) {
	k := &keys{roots: x509.NewCertPool()}
	if !k.roots.AppendCertsFromPEM(b.CA) {
		return nil, fmt.Errorf("%s holds no certificate", CAFile)
	}
	var err error
	if k.pair, err = tls.X509KeyPair(b.Cert, b.Key); err != nil {
		return nil, fmt.Errorf("%s and %s: %w", CertFile, KeyFile, err)
	}
	if k.identity, err = identityOf(k.pair.Leaf); err != nil {
		return nil, err
	}
	return k, nil
}
