FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --profile dist --path . --root /out

FROM debian:bookworm-slim
# For https upstreams and identity providers.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/docgate /usr/local/bin/docgate
USER 65532:65532
# The image holds no configuration: mount gateway.toml here, with listen = "0.0.0.0:8080".
WORKDIR /etc/docgate
EXPOSE 8080
ENTRYPOINT ["docgate"]
CMD ["serve"]
