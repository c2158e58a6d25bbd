# Three nodes that form a cluster by themselves, with a key and a bucket. docs/deploy.md shows how to use it.

x-settings: &settings
  CARPORT_REPLICATION_FACTOR: "3"
  CARPORT_BOOTSTRAP_PEERS: node1:3901,node2:3901,node3:3901
  # These act once. After that the layout, the key and the bucket are yours to change.
  CARPORT_FIRST_LAYOUT_NODES: "3"
  CARPORT_DEFAULT_BUCKET: my-bucket
  # The first node to start fills these files with random secrets.
  CARPORT_RPC_SECRET_FILE: /var/lib/carport-secrets/rpc-secret
  CARPORT_ADMIN_TOKEN_FILE: /var/lib/carport-secrets/admin-token
  CARPORT_METRICS_TOKEN_FILE: /var/lib/carport-secrets/metrics-token
  CARPORT_DEFAULT_ACCESS_KEY_FILE: /var/lib/carport-secrets/access-key
  CARPORT_DEFAULT_SECRET_KEY_FILE: /var/lib/carport-secrets/secret-key
  CARPORT_METADATA_AUTO_SNAPSHOT_INTERVAL: 6h

x-node: &node
  image: ${CARPORT_IMAGE:-carport}
  # The image is built here. One of the same name in a registry is not ours.
  pull_policy: never
  command: [server, --create-secrets]
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  node1:
    <<: *node
    build: .
    hostname: node1
    environment:
      <<: *settings
      CARPORT_FIRST_LAYOUT_ZONE: zone1
      CARPORT_RPC_PUBLIC_ADDR: node1:3901
    ports: ["127.0.0.1:${NODE1_PORT:-3900}:3900", "127.0.0.1:${CONSOLE_PORT:-3903}:3903"]
    volumes: ["node1:/var/lib/carport", "secrets:/var/lib/carport-secrets"]

  node2:
    <<: *node
    hostname: node2
    environment:
      <<: *settings
      CARPORT_FIRST_LAYOUT_ZONE: zone2
      CARPORT_RPC_PUBLIC_ADDR: node2:3901
    ports: ["127.0.0.1:${NODE2_PORT:-3910}:3900"]
    volumes: ["node2:/var/lib/carport", "secrets:/var/lib/carport-secrets"]

  node3:
    <<: *node
    hostname: node3
    environment:
      <<: *settings
      CARPORT_FIRST_LAYOUT_ZONE: zone3
      CARPORT_RPC_PUBLIC_ADDR: node3:3901
    ports: ["127.0.0.1:${NODE3_PORT:-3920}:3900"]
    volumes: ["node3:/var/lib/carport", "secrets:/var/lib/carport-secrets"]

  # Starts only with `--profile grow`, and gets its role from you: see docs/grow.md.
  node4:
    <<: *node
    profiles: [grow]
    hostname: node4
    environment:
      <<: *settings
      CARPORT_FIRST_LAYOUT_ZONE: zone4
      CARPORT_RPC_PUBLIC_ADDR: node4:3901
    ports: ["127.0.0.1:${NODE4_PORT:-3930}:3900"]
    volumes: ["node4:/var/lib/carport", "secrets:/var/lib/carport-secrets"]

volumes:
  node1:
  node2:
  node3:
  node4:
  secrets:
