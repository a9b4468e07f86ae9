package main

import (
	"context"
	"net"
	"net/http"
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
