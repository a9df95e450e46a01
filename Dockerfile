# Builds outboxd from source, with no Rust on the host. `make image` uses the host's Rust, and only the last stage.
ARG RUST_IMAGE=docker.io/library/rust:1.95-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
# With --target, the flag spares build scripts and procedural macros, which cannot be static.
RUN target=$(rustc --print host-tuple) \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --locked --release --package outboxd --target "$target" \
    && mkdir /out \
    && cp "target/$target/release/outboxd" /etc/ssl/certs/ca-certificates.crt /out

FROM scratch
LABEL org.opencontainers.image.title="outboxd" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/outboxd /outboxd
USER 65532:65532
ENTRYPOINT ["/outboxd"]
