package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMetricsNeedTheTokenThatTheFileHasNow(t *testing.T) {
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("figures")) })
	file := filepath.Join(t.TempDir(), "token")
	guarded := requireToken(file, metrics)
	check := func(handler http.Handler, authorization string, want int) {
		t.Helper()
		request, response := httptest.NewRequest(http.MethodGet, "/metrics", nil), httptest.NewRecorder()
		request.Header.Set("Authorization", authorization)
		if handler.ServeHTTP(response, request); response.Code != want || strings.Contains(response.Body.String(), "figures") != (want == http.StatusOK) {
			t.Errorf("%q got %d, %q; want %d", authorization, response.Code, response.Body, want)
		}
	}
	store := func(token string) {
		t.Helper()
		if err := os.WriteFile(file, []byte(token), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	check(requireToken("", metrics), "", http.StatusOK)
	check(guarded, "Bearer ", http.StatusUnauthorized)
	store("\n")
	check(guarded, "Bearer ", http.StatusUnauthorized)
	store("first\n")
	for _, authorization := range []string{"", "first", "Basic first", "Bearer firs", "Bearer first2"} {
		check(guarded, authorization, http.StatusUnauthorized)
	}
	check(guarded, "Bearer first", http.StatusOK)
	store("second")
	check(guarded, "Bearer first", http.StatusUnauthorized)
	check(guarded, "bearer second", http.StatusOK)
}
