package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"
)

// maxMessageBytes keeps a proxy's page of HTML out of a status.
const maxMessageBytes = 600

// answerOf returns the server's refusal, if that is what an error is. One for a key of a batch has no status.
func answerOf(err error) (minio.ErrorResponse, bool) {
	return errors.AsType[minio.ErrorResponse](err)
}

// serverSaid trusts only the server's own words. minio-go makes a code up for any 404, also for that of a proxy
// which has lost its route.
func serverSaid(err error, code string) bool {
	answer, _ := answerOf(err)
	return answer.Code == code && (answer.XMLName.Local != "" || answer.StatusCode == 0)
}

func isNoSuchKey(err error) bool { return serverSaid(err, minio.NoSuchKey) }

// isFull goes by the code too, since a quota is a 403 from Ceph and versitygw, and a 400 from MinIO.
func isFull(answer minio.ErrorResponse) bool {
	return answer.StatusCode == http.StatusInsufficientStorage || strings.Contains(answer.Code, "QuotaExceeded") ||
		answer.Code == "XMinioStorageFull" || answer.Code == "InsufficientStorage"
}

// isPassing tells whether the same request may succeed later.
func isPassing(err error) bool {
	answer, isAnswer := answerOf(err)
	if !isAnswer {
		return !isUntrusted(err) && !errors.Is(err, http.ErrSchemeMismatch) && !errors.Is(err, errDisorder)
	}
	switch answer.Code {
	case "SlowDown", "InternalError", "ServiceUnavailable", "RequestTimeout", "OperationAborted", "ConditionalRequestConflict":
		return true
	case "BadDigest", "XAmzContentChecksumMismatch", "IncompleteBody":
		// The body was damaged on its way.
		return true
	}
	status := answer.StatusCode
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests ||
		status >= http.StatusInternalServerError && status != http.StatusNotImplemented && !isFull(answer)
}

func isUntrusted(err error) bool {
	_, is := errors.AsType[*tls.CertificateVerificationError](err)
	return is
}

// otherRegion returns the bucket's region, if the server refused a request and named another than it was signed for.
func otherRegion(err error, signedFor string) string {
	answer, _ := answerOf(err)
	isAboutRegion := answer.StatusCode == http.StatusMovedPermanently || answer.StatusCode == http.StatusTemporaryRedirect ||
		answer.StatusCode == http.StatusBadRequest
	if !isAboutRegion || answer.Region == signedFor {
		return ""
	}
	return answer.Region
}

// diagnose returns what to do about a failure, if that is known, and which of the package's errors it is, if any.
func diagnose(err error) (advice string, kind error) {
	const bucketAdvice = "check the bucket's name and the endpoint, or create the bucket"
	answer, isAnswer := answerOf(err)
	switch code, status := answer.Code, answer.StatusCode; {
	case isUntrusted(err):
		return "check the endpoint's name, or give the certificate of its authority in AWS_CA_BUNDLE", nil
	case errors.Is(err, http.ErrSchemeMismatch):
		return "start the endpoint with http://, or turn on the server's TLS", nil
	case !isAnswer:
		return "", nil
	case isNoSuchKey(err):
		return "", ErrNotFound
	case isFull(answer):
		return "add room, raise the quota, or delete backups", ErrFull
	case code == "RequestTimeTooSkewed":
		return "set the clock of this machine, or of the server", nil
	case code == "InvalidObjectState":
		return "restore the object from its archive, and keep lifecycle rules from archiving the repository", nil
	case code == "ExpiredToken" || code == "InvalidToken" || code == "TokenRefreshRequired":
		return "renew the credentials and AWS_SESSION_TOKEN", ErrDenied
	case code == minio.AccessDenied || status == http.StatusForbidden || status == http.StatusUnauthorized:
		return "check the credentials, and that they may list, get, put and delete objects there", ErrDenied
	case serverSaid(err, minio.NoSuchBucket):
		return bucketAdvice, ErrNoBucket
	case status == http.StatusNotFound:
		return bucketAdvice, nil
	case code == minio.AuthorizationHeaderMalformed || code == minio.InvalidRegion || status/100 == 3:
		return "check the region and the endpoint", nil
	default:
		return "", nil
	}
}

// failure words the error of a call. It wraps no error of minio-go, whose fields may repeat what the request had.
func (b *bucket) failure(ctx context.Context, action, subject string, err error) error {
	if err == nil {
		return nil
	}
	if ended := ctx.Err(); ended != nil {
		if errors.Is(err, ended) {
			return fmt.Errorf("%s %s in %s: %w", action, subject, b, ended)
		}
		return fmt.Errorf("%s %s in %s: %w, after this failure: %s", action, subject, b, ended, b.describe(err))
	}
	advice, kind := diagnose(err)
	if errors.Is(kind, ErrNotFound) {
		return fmt.Errorf("%s %s in %s: %w", action, subject, b, kind)
	}
	detail := b.describe(err)
	if advice != "" {
		detail += ": " + advice
	}
	if kind != nil {
		return fmt.Errorf("%s %s in %s: %w: %s", action, subject, b, kind, detail)
	}
	return fmt.Errorf("%s %s in %s: %s", action, subject, b, detail)
}

// describe returns an error's text on one line, with the server's status and code, and with no secret.
func (b *bucket) describe(err error) string {
	text := err.Error()
	if answer, isAnswer := answerOf(err); isAnswer {
		lead := strings.TrimSuffix(text, answer.Error()) + "the server answered "
		switch {
		case answer.StatusCode == 0:
			text = fmt.Sprintf("%s%s (%s)", lead, answer.Code, answer.Message)
		case answer.XMLName.Local == "":
			// minio-go has made up the code, and for a 404 the message too.
			text = fmt.Sprintf("%s%d %s", lead, answer.StatusCode, http.StatusText(answer.StatusCode))
		default:
			text = fmt.Sprintf("%s%d %s (%s)", lead, answer.StatusCode, answer.Code, answer.Message)
		}
	}
	for _, secret := range b.client.Load().secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, hidden)
		}
	}
	text = strings.Join(strings.Fields(text), " ")
	return strings.ToValidUTF8(text[:min(len(text), maxMessageBytes)], "")
}
