# One image for the controller, the switches and the hosts of docker-compose.yml.
ARG BUILD_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
# A build image that already holds the programs in /programs skips the compiler.
RUN [ -d /programs ] || { \
        apt-get update && apt-get install -y --no-install-recommends clang libbpf-dev \
        && cargo build --release --locked --features fastreroute-agent/ebpf \
            -p sidestep -p sidestep-controller -p fastreroute-agent \
        && mkdir /programs && cd target/release \
        && cp sidestep sidestep-controller fastreroute-agent /programs; }

FROM ${RUNTIME_IMAGE}
ARG PACKAGES="ethtool iproute2 iputils-ping nftables openvswitch-switch"
RUN dpkg -s ${PACKAGES} >/dev/null 2>&1 || { \
        apt-get update && apt-get install -y --no-install-recommends ${PACKAGES} \
        && rm -rf /var/lib/apt/lists/*; }
COPY --from=build /programs/ /usr/local/bin/
COPY docker/start-host docker/start-switch /usr/local/bin/
COPY docker/ring.yaml docker/networks.yaml /etc/sidestep/
CMD ["sidestep-controller"]
