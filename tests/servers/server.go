// A receiver on the socket that is its standard input. SIGTERM stops it gracefully.
//
//	server plain|tls|mutual
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"
)

func receive(response http.ResponseWriter, request *http.Request) {
	if _, err := io.Copy(io.Discard, request.Body); err != nil {
		return
	}
	fmt.Println(request.Header.Get("webhook-id"), request.Proto)
	time.Sleep(20 * time.Millisecond)
	response.WriteHeader(http.StatusNoContent)
}

func main() {
	listener, err := net.FileListener(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	ca, err := os.ReadFile("ca.crt")
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Handler: http.HandlerFunc(receive), TLSConfig: &tls.Config{ClientCAs: x509.NewCertPool()}}
	server.TLSConfig.ClientCAs.AppendCertsFromPEM(ca)
	if os.Args[1] == "mutual" {
		server.TLSConfig.ClientAuth = tls.RequireAndVerifyClientCert
	}
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	if os.Args[1] == "plain" {
		go server.Serve(listener)
	} else {
		go server.ServeTLS(listener, "server.crt", "server.key")
	}
	fmt.Println("listening")

	<-stop
	// Shutdown drops a connection that it has accepted but not yet read from, which fails any client.
	listener.Close()
	time.Sleep(300 * time.Millisecond)
	server.Shutdown(context.Background())
}
