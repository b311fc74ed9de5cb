# Three nodes on one host, whose clients reach them by TLS on its loopback. `up`, beside this file, makes their
# certificates and starts them.
x-node: &node
  image: ${IMAGE:-matchpoint}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

x-group: &group
  MATCHPOINT_PEERS: n1=n1:2380,n2=n2:2380,n3=n3:2380
  MATCHPOINT_TLS_CA: /tls/ca.crt
  MATCHPOINT_TLS_CERT: /tls/node.crt
  MATCHPOINT_TLS_KEY: /tls/node.key

services:
  n1:
    <<: *node
    environment:
      <<: *group
      MATCHPOINT_NAME: n1
      MATCHPOINT_ADVERTISE: 127.0.0.1:${N1_PORT:-2379}
    ports: ["127.0.0.1:${N1_PORT:-2379}:2379"]
    volumes: ["n1:/data", "n1-tls:/tls"]
  n2:
    <<: *node
    environment:
      <<: *group
      MATCHPOINT_NAME: n2
      MATCHPOINT_ADVERTISE: 127.0.0.1:${N2_PORT:-2381}
    ports: ["127.0.0.1:${N2_PORT:-2381}:2379"]
    volumes: ["n2:/data", "n2-tls:/tls"]
  n3:
    <<: *node
    environment:
      <<: *group
      MATCHPOINT_NAME: n3
      MATCHPOINT_ADVERTISE: 127.0.0.1:${N3_PORT:-2383}
    ports: ["127.0.0.1:${N3_PORT:-2383}:2379"]
    volumes: ["n3:/data", "n3-tls:/tls"]

volumes:
  n1:
  n2:
  n3:
  n1-tls:
  n2-tls:
  n3-tls:
