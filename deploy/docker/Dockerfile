# From the top of the checkout: docker build -f deploy/docker/Dockerfile -t forebay .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY benches benches
COPY src src
RUN cargo build --locked --release && install -d /empty

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/forebay /usr/bin/
# A new volume takes this directory's owner.
COPY --from=build --chown=10001:10001 /empty /var/cache/forebay
USER 10001:10001
ENV FOREBAY_HTTP_LISTEN=0.0.0.0:8080 FOREBAY_ADMIN_LISTEN=0.0.0.0:8081
# 8443 is for TLS and HTTP/3, which need a certificate in the settings.
EXPOSE 8080 8081 8443 8443/udp
ENTRYPOINT ["/usr/bin/forebay"]
CMD ["serve"]
