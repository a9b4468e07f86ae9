package access_test

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

type secret = map[string][]byte

// secretWith takes keys and values in turn.
func secretWith(way storetest.Access, changes ...string) secret {
	s := secret{
		"accessKeyID": []byte(way.Credentials.AccessKey + "\n"), "secretAccessKey": []byte(way.Credentials.SecretKey + "\n"),
		"passphrase": []byte("first words"), "ca.crt": way.CABundle,
	}
	for i := 0; i < len(changes); i += 2 {
		s[changes[i]] = []byte(changes[i+1])
	}
	return s
}

func placeAt(way storetest.Access) access.Place {
	return access.Place{Bucket: storetest.Bucket, Prefix: "/some/where/", Endpoint: way.Endpoint}
}

// try returns the cause of a failure, or "".
func try(t *testing.T, place access.Place, s secret, create bool) (access.Cause, error) {
	a, err := access.New(place, s)
	a.Patience = time.Millisecond
	if err == nil && create {
		_, err = a.OpenOrCreate(t.Context())
	} else if err == nil {
		_, err = a.Open(t.Context())
	}
	if err == nil {
		return "", nil
	}
	return access.CauseOf(err), err
}

func expect(t *testing.T, what string, want access.Cause, place access.Place, s secret, create bool) {
	t.Helper()
	if got, err := try(t, place, s, create); got != want {
		t.Fatalf("%s: the cause is %q, and not %q: %v", what, got, want, err)
	}
}

func TestEachFailureHasItsCause(t *testing.T) {
	server := storetest.Start(t)
	proxy := server.TLSProxy(t)
	place, good := placeAt(proxy.Access), secretWith(proxy.Access)
	expect(t, "nothing there", access.NoRepository, place, good, false)
	proxy.Inject(storetest.Rule{Kind: storetest.Put, Fault: storetest.Full()})
	expect(t, "no room", access.Full, place, good, true)
	proxy.Inject(storetest.Rule{Fault: storetest.Drop()})
	expect(t, "no answer", access.Unreachable, place, good, true)
	proxy.Inject()
	expect(t, "creating", "", place, good, true)

	for _, key := range []string{"accessKeyID", "secretAccessKey", "passphrase"} {
		expect(t, "no "+key, access.BadSecret, place, secretWith(proxy.Access, key, "\n"), false)
	}
	expect(t, "another key", access.Denied, place, secretWith(proxy.Access, "secretAccessKey", "other"), false)
	expect(t, "another passphrase", access.WrongPassphrase, place, secretWith(proxy.Access, "passphrase", "other"), true)
	expect(t, "no bucket", access.NoBucket, access.Place{Bucket: "missing", Endpoint: place.Endpoint}, good, true)
	expect(t, "a bad prefix", access.BadSettings, access.Place{Bucket: place.Bucket, Prefix: "a/../b", Endpoint: place.Endpoint}, good, true)
	if _, err := try(t, place, secretWith(proxy.Access, "ca.crt", ""), false); err == nil || !strings.Contains(access.Explain(err.Error()), "the Secret's ca.crt") {
		t.Errorf("with no authority: %v", err)
	}
}

func TestAPassphraseChangeThatIsInterruptedIsFinished(t *testing.T) {
	proxy := storetest.Start(t).Proxy(t)
	place, first := placeAt(proxy.Access), secretWith(proxy.Access)
	second := secretWith(proxy.Access, "passphrase", "second words")
	both := maps.Clone(second)
	both["previousPassphrase"] = first["passphrase"]
	expect(t, "creating", "", place, first, true)
	expect(t, "reading with both", "", place, both, false)
	expect(t, "the second, before the change", access.WrongPassphrase, place, second, false)

	proxy.Inject(storetest.Rule{Kind: storetest.Delete, Fault: storetest.Deny()})
	expect(t, "a change that cannot finish", access.Denied, place, both, true)
	proxy.Inject()
	expect(t, "the change", "", place, both, true)
	expect(t, "the second", "", place, second, false)
	expect(t, "the first", access.WrongPassphrase, place, first, false)
}

func TestAMountedSecretStaysHiddenAndReadOnlyWritesNothing(t *testing.T) {
	proxy, dir := storetest.Start(t).Proxy(t), t.TempDir()
	for key, value := range secretWith(proxy.Access) {
		if err := os.WriteFile(filepath.Join(dir, key), value, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	a, err := access.Mounted(placeAt(proxy.Access), dir)
	if err != nil {
		t.Fatal(err)
	}
	if text := fmt.Sprintf("%v %+v %#v", a, a, a); strings.Contains(text, "first words") || strings.Contains(text, proxy.Credentials.SecretKey) {
		t.Errorf("it prints as %s", text)
	}
	a.ReadOnly = true
	if _, err := a.OpenOrCreate(t.Context()); err == nil || proxy.TakeCounts().Requests[storetest.Put] > 0 {
		t.Errorf("a read-only repository was written to: %v", err)
	}
	a.ReadOnly = false
	if _, err := a.OpenOrCreate(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestAnOpenRepositoryTakesUpRenewedCredentials(t *testing.T) {
	proxy, dir := storetest.Start(t).Proxy(t), t.TempDir()
	mount := func(token string) {
		for key, value := range secretWith(proxy.Access, "sessionToken", token) {
			if err := os.WriteFile(filepath.Join(dir, key), value, 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	// The server takes no token, so the credentials that work are those with none.
	mount("")
	a, err := access.Mounted(placeAt(proxy.Access), dir)
	if err != nil {
		t.Fatal(err)
	}
	repo, err := a.OpenOrCreate(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		token    string
		requests int
		denied   bool
	}{{"", 1, true}, {"first-token", 2, true}, {"first-token", 1, true}, {"", 2, false}, {"", 1, false}} {
		mount(step.token)
		if proxy.Inject(); step.denied {
			proxy.Inject(storetest.Rule{Fault: storetest.Refuse(http.StatusBadRequest, "ExpiredToken", step.token+" has expired")})
		}
		proxy.TakeCounts()
		_, err := repo.List(t.Context(), repository.Catalog{})
		requests := proxy.TakeCounts().Requests[storetest.List]
		if requests != step.requests || (err != nil) != step.denied ||
			err != nil && (access.CauseOf(err) != access.Denied || strings.Contains(err.Error(), "-token")) {
			t.Errorf("%+v: after %d requests: %v", step, requests, err)
		}
	}
}
