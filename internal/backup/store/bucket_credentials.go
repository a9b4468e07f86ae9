package store

import (
	"errors"
	"strings"
	"unicode"
)

// checked trims the credentials, since a value from a file or a Secret often ends with a newline.
func (c Credentials) checked() (Credentials, error) {
	c = Credentials{strings.TrimSpace(c.AccessKey), strings.TrimSpace(c.SecretKey), strings.TrimSpace(c.SessionToken)}
	if c.AccessKey == "" || c.SecretKey == "" {
		return c, errors.New("there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if strings.ContainsFunc(c.AccessKey+c.SessionToken, unicode.IsControl) {
		return c, errors.New("the credentials have a control character: correct AWS_ACCESS_KEY_ID or AWS_SESSION_TOKEN")
	}
	return c, nil
}

// renewedAfter reports whether a request was denied, and the bucket now has other credentials than it was signed with.
func (b *bucket) renewedAfter(failure error, signedWith Credentials) bool {
	if _, kind := diagnose(failure); b.renew == nil || !errors.Is(kind, ErrDenied) {
		return false
	}
	b.changing.Lock()
	defer b.changing.Unlock()
	current := b.client.Load()
	if fresh, err := b.renew().checked(); err == nil && fresh != current.credentials {
		return b.useClient(current.region, fresh) == nil
	}
	return current.credentials != signedWith
}
