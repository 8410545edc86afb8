# Three durable replicas on one machine. docs/containers.md says how to start them.

name: larsm

x-larsm: &larsm
  image: larsm
  secrets: [password, cluster-secret]
  cap_drop: [ALL]

x-replica: &replica
  <<: *larsm
  restart: unless-stopped
  read_only: true

services:
  # Each replica finds its id by its host name.
  larsm-1:
    <<: *replica
    hostname: larsm-1
    ports: ["127.0.0.1:7001:7001", "127.0.0.1:7201:7201"]
    volumes: ["./larsm.toml:/etc/larsm/larsm.toml:ro", "data-1:/var/lib/larsm"]
  larsm-2:
    <<: *replica
    hostname: larsm-2
    ports: ["127.0.0.1:7002:7001", "127.0.0.1:7202:7201"]
    volumes: ["./larsm.toml:/etc/larsm/larsm.toml:ro", "data-2:/var/lib/larsm"]
  larsm-3:
    <<: *replica
    hostname: larsm-3
    ports: ["127.0.0.1:7003:7001", "127.0.0.1:7203:7201"]
    volumes: ["./larsm.toml:/etc/larsm/larsm.toml:ro", "data-3:/var/lib/larsm"]

  # For `docker compose run --rm tools SUBCOMMAND`. It sees the network as the host does.
  tools:
    <<: *larsm
    profiles: [tools]
    network_mode: host
    command: [status]
    volumes: ["./larsm.toml:/etc/larsm/larsm.toml:ro"]

volumes:
  data-1:
  data-2:
  data-3:

secrets:
  password:
    file: ./secrets/password
  cluster-secret:
    file: ./secrets/cluster-secret
