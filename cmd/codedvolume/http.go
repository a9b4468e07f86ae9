package main

import (
	"bytes"
	"context"
	"crypto/subtle"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/net/netutil"
)

// These bound what HTTP clients can cost a process.
const (
	maxHTTPClients = 16
	httpTimeout    = 10 * time.Second
)

// serveHTTP opens a port, and serves it in the background until ctx ends.
func serveHTTP(ctx context.Context, address, pattern string, handler http.Handler) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle(pattern, handler)
	server := &http.Server{Handler: mux, ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, MaxHeaderBytes: 16 << 10}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(netutil.LimitListener(listener, maxHTTPClients)) }()
	return nil
}

// requireToken refuses a request that does not bear the token in a file, and every request while that is missing or
// empty. It reads the file each time, so the token can change. If no file is named, it refuses none.
func requireToken(file string, next http.Handler) http.Handler {
	if file == "" {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		content, err := os.ReadFile(file)
		token := bytes.TrimSpace(content)
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if err != nil || len(token) == 0 || !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare([]byte(given), token) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "a bearer token is needed", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}
