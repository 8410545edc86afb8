FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/make-image-root.sh target/release/larsm /image

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /image/var/empty /var/lib/larsm
USER 65532:65532
ENV PATH=/usr/local/bin LARSM_CONFIG=/etc/larsm/larsm.toml
WORKDIR /var/lib/larsm
EXPOSE 7001 7101 7201
ENTRYPOINT ["larsm"]
CMD ["serve"]
