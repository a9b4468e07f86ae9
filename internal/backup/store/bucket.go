package store

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	amazonEndpoint      = "https://s3.amazonaws.com"
	defaultRegion       = "us-east-1"
	defaultPatience     = 3 * time.Minute
	defaultStallTimeout = time.Minute
	maxFormerSecrets    = 16
)

// bucket keeps objects under a prefix of an S3 bucket.
type bucket struct {
	name      string
	prefix    string
	url       string
	endpoint  *url.URL
	renew     func() Credentials
	transport *transport
	patience  time.Duration
	client    atomic.Pointer[client]
	// changing is held while the client is replaced, so that a new region and new credentials do not undo each other.
	changing sync.Mutex
	// refusesCRC is set once the server has turned down the header that carries a CRC32C.
	refusesCRC atomic.Bool
}

// client signs for one region, with one set of credentials.
type client struct {
	minio.Core
	region      string
	credentials Credentials
	// secrets are what no error may show: its own, and those of earlier clients, whose requests may yet fail.
	secrets []string
}

func openBucket(at location, options Options) (Store, error) {
	rawEndpoint := cmp.Or(at.endpoint, options.Endpoint)
	endpoint, err := parseEndpoint(cmp.Or(rawEndpoint, amazonEndpoint))
	if err != nil {
		return nil, err
	}
	b := &bucket{
		name:     at.bucket,
		prefix:   at.prefix,
		url:      (&url.URL{Scheme: "s3", Host: at.bucket, Path: strings.TrimSuffix("/"+at.prefix, "/")}).String(),
		endpoint: endpoint,
		renew:    options.Renew,
		patience: cmp.Or(options.Patience, defaultPatience),
	}
	if rawEndpoint != "" {
		b.url += "?endpoint=" + endpoint.String()
	}
	if err := b.configure(cmp.Or(at.region, options.Region), options); err != nil {
		return nil, fmt.Errorf("open %s: %w", b, err)
	}
	return b, nil
}

func (b *bucket) configure(region string, options Options) (err error) {
	keys, err := options.Credentials.checked()
	if err != nil {
		return err
	}
	if b.transport, err = newTransport(options.CABundle, cmp.Or(options.StallTimeout, defaultStallTimeout)); err != nil {
		return err
	}
	return b.useClient(cmp.Or(region, s3utils.GetRegionFromURL(*b.endpoint), defaultRegion), keys)
}

func (b *bucket) useRegion(region string) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	return b.useClient(region, b.client.Load().credentials)
}

// useClient always gives minio-go a region, or it would ask for the bucket's, which takes another permission.
func (b *bucket) useClient(region string, keys Credentials) error {
	if !regionPattern.MatchString(region) {
		return errors.New("the region is not valid: use a name such as us-east-1")
	}
	core, err := minio.NewCore(b.endpoint.Host, &minio.Options{
		Creds:     credentials.NewStaticV4(keys.AccessKey, keys.SecretKey, keys.SessionToken),
		Secure:    b.endpoint.Scheme == "https",
		Region:    region,
		Transport: b.transport,
		// This counts attempts. minio-go's own retries give up within seconds, and do not cover a body that is cut.
		MaxRetries: 1,
	})
	if err != nil {
		return err
	}
	secrets := []string{keys.SessionToken, keys.SecretKey}
	if last := b.client.Load(); last != nil {
		secrets = append(secrets, last.secrets[:min(len(last.secrets), maxFormerSecrets)]...)
	}
	b.client.Store(&client{Core: *core, region: region, credentials: keys, secrets: secrets})
	return nil
}

func (b *bucket) String() string { return b.url }
