# From the repository's root: docker build -f deploy/Dockerfile -t idbridge .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -buildvcs=false -o /out/usr/bin/idbridge ./cmd/idbridge \
 && install -D -m 0644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt \
 && install -d -m 1777 /out/tmp \
 && install -d -m 0700 -o 65532 -g 65532 /out/var/lib/idbridge

FROM scratch
COPY --from=build /out /
USER 65532:65532
# Mount the configuration in /etc/idbridge. Unless that names a store, SQLite's goes on this volume.
ENV IDBRIDGE_STATE_DIR=/var/lib/idbridge
VOLUME /var/lib/idbridge
WORKDIR /etc/idbridge
EXPOSE 8080 8443
ENTRYPOINT ["/usr/bin/idbridge"]
CMD ["serve"]
