package store

import (
	"errors"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// Options say how to reach a store. A directory uses only Create. Printing them shows no secret.
type Options struct {
	// Create allows Open to make a directory that is missing. A bucket is never made.
	Create bool
	// Endpoint is the server's http:// or https:// URL. Empty means Amazon S3. One in the store's URL comes first.
	Endpoint string
	// Region is the first to try. The store follows a server that names another. One in the URL comes first.
	Region      string
	Credentials Credentials
	// Renew, if set, is asked when a request is denied. If it gives other credentials, the request is sent again, and
	// they are used from then on. It is called concurrently, and gives the zero value if it has none.
	Renew func() Credentials `json:"-"`
	// CABundle has certificates, in PEM, to trust beside the system's.
	CABundle []byte
	// Patience is how long a call goes on retrying after its first failure. It retries at least once.
	// Zero means three minutes.
	Patience time.Duration
	// StallTimeout ends a request during which no byte moves for this long. Zero means a minute.
	StallTimeout time.Duration
}

// Format leaves out an endpoint that is not valid, since that may hold a password.
func (o Options) Format(out fmt.State, _ rune) {
	if _, err := parseEndpoint(o.Endpoint); err != nil && o.Endpoint != "" {
		o.Endpoint = hidden
	}
	fmt.Fprintf(out, "{Create:%t Endpoint:%s Region:%s Credentials:%v CABundle:%d bytes Patience:%v StallTimeout:%v}",
		o.Create, o.Endpoint, o.Region, o.Credentials, len(o.CABundle), o.Patience, o.StallTimeout)
}

// Credentials come only from the Options. A store never asks a metadata service for others.
type Credentials struct {
	AccessKey    string
	SecretKey    string
	SessionToken string
}

const hidden = "(hidden)"

// Format hides the credentials from every verb of fmt.
func (Credentials) Format(out fmt.State, _ rune) { _, _ = io.WriteString(out, hidden) }

// MarshalText hides the credentials from structured logs.
func (Credentials) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// Open returns the store at s3://BUCKET[/PREFIX][?endpoint=URL&region=NAME], or in a directory, which is given by its
// path or by file:///PATH. It sends no request, so the first call is what finds a wrong bucket or key.
func Open(rawURL string, options Options) (Store, error) {
	at, err := parseLocation(rawURL)
	if err != nil {
		return nil, err
	}
	if at.bucket == "" {
		return openDirectory(at.directory, options.Create)
	}
	return openBucket(at, options)
}

// location has either a directory or a bucket.
type location struct {
	directory string
	bucket    string
	// prefix is empty, or ends with a slash.
	prefix   string
	endpoint string
	region   string
}

// No error about a URL repeats it, because a secret can be anywhere in one that is malformed.
var (
	errForm = errors.New("the repository's URL is neither s3://BUCKET[/PREFIX], file:///PATH nor a path: " +
		"correct it, or start a relative path with ./")
	errWebURL = errors.New("the repository's URL starts with http: " +
		"write it as s3://BUCKET[/PREFIX]?endpoint=https://HOST[:PORT]")
	errSecretInURL = errors.New("the repository's URL seems to hold credentials: " +
		"take them out, and set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	errParameter = errors.New("the repository's URL has a malformed, repeated or unknown parameter: " +
		"it takes endpoint and region")
	errEndpoint = errors.New("the S3 endpoint is not valid: " +
		"write it as https://HOST[:PORT] or http://HOST[:PORT], with no credentials and no path")
)

var regionPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:-]{0,63}$`)

func parseLocation(raw string) (location, error) {
	first, _, _ := strings.Cut(raw, "/")
	scheme, _, hasScheme := strings.Cut(strings.ToLower(first), ":")
	switch {
	case raw == "" || strings.HasPrefix(raw, "s3//"):
		return location{}, errForm
	case !hasScheme:
		return location{directory: raw}, nil
	case scheme == "file":
		return parseFileURL(raw)
	case strings.Contains(raw, "@") && strings.Contains(raw, "://"):
		return location{}, errSecretInURL
	case scheme == "http" || scheme == "https":
		return location{}, errWebURL
	case scheme == "s3":
		return parseBucketURL(raw)
	default:
		return location{}, errForm
	}
}

func parseFileURL(raw string) (location, error) {
	u, err := url.Parse(raw)
	if err != nil || u.User != nil || (u.Host != "" && u.Host != "localhost") || u.Path == "" || strings.ContainsAny(raw, "?#") {
		return location{}, errForm
	}
	return location{directory: u.Path}, nil
}

func parseBucketURL(raw string) (location, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Host == "" || strings.Contains(raw, "#") {
		return location{}, errForm
	}
	if strings.Contains(u.Host, ":") || s3utils.CheckValidBucketName(u.Host) != nil {
		return location{}, errors.New("what follows s3:// in the repository's URL is not a bucket's name: " +
			"put the bucket there, and a server in ?endpoint=https://HOST[:PORT]")
	}
	at := location{bucket: u.Host}
	if prefix := strings.TrimSuffix(strings.TrimPrefix(u.Path, "/"), "/"); prefix != "" {
		for part := range strings.SplitSeq(prefix, "/") {
			if part == "" || part == "." || part == ".." {
				return location{}, errors.New("the prefix in the repository's URL has a part that is empty, . or ..: remove that part")
			}
		}
		at.prefix = prefix + "/"
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return location{}, errParameter
	}
	for key, values := range query {
		if (key != "endpoint" && key != "region") || len(values) != 1 {
			return location{}, errParameter
		}
	}
	at.endpoint, at.region = query.Get("endpoint"), query.Get("region")
	return at, nil
}

func parseEndpoint(raw string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSuffix(raw, "/"))
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || u.Path != "" || strings.ContainsAny(raw, "@?#") {
		return nil, errEndpoint
	}
	return u, nil
}
