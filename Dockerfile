# The build base needs Rust and Debian's apt. The runtime base needs only glibc and libstdc++, no older than the build's.
ARG BUILD_BASE=rust:1.95-bookworm
ARG RUNTIME_BASE=debian:bookworm-slim

FROM ${BUILD_BASE} AS build
SHELL ["/bin/bash", "-euo", "pipefail", "-c"]
WORKDIR /src

# RocksDB and the other dependencies come first, so that a change to Carport does not build them again.
# Cargo wants a file for each target in Cargo.toml, even for the example, which is not built.
COPY scripts/prepare.sh scripts/rocksdb scripts/
COPY Cargo.toml Cargo.lock ./
RUN source scripts/prepare.sh; require compiler libclang; \
    mkdir src examples; touch src/lib.rs examples/fuzz.rs; echo 'fn main() {}' > src/main.rs; \
    use_cached_rocksdb; cargo build --release --locked; rm -r src

COPY src src
# Cargo goes by modification times, and the real sources may be older than the stand-ins above.
RUN source scripts/prepare.sh; touch src/lib.rs src/main.rs; \
    use_cached_rocksdb; cargo build --release --locked; \
    install -D --strip target/release/carport /out/bin/carport; \
    install -d -m 700 /out/lib/carport /out/lib/carport-secrets

FROM ${RUNTIME_BASE}
COPY --from=build /out/bin/carport /usr/local/bin/carport
# A new volume takes the owner of the folder that it is mounted on.
COPY --from=build --chown=65532:65532 /out/lib/ /var/lib/
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/carport/
USER 65532:65532
WORKDIR /var/lib/carport
VOLUME /var/lib/carport
# The only variable, since variables would override a config file that is mounted at /etc/garage.toml.
ENV CARPORT_DEFAULT_BIND_IP=0.0.0.0
# S3, other nodes, and the console with the admin API.
EXPOSE 3900 3901 3903
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["carport", "health"]
# The server is process 1. On SIGTERM it gives running requests 8 seconds, within the 10 that Docker allows.
ENTRYPOINT ["carport"]
CMD ["server"]
