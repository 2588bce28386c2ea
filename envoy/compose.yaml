# This runs Envoy with Postern, `postern serve` on policies/, a demo hub and its issuer. Start it with `make stack`.
version: "2.4"

x-locked-down: &locked-down
  user: "65534:65534"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# The health checks use bash, because each image has it and none has curl.
x-health: &health
  test:
    - CMD
    - bash
    - -c
    - exec 3<>/dev/tcp/127.0.0.1/$$HEALTH_PORT && printf 'GET %s HTTP/1.1\r\nHost:localhost\r\n\r\n' $$HEALTH_PATH >&3 && read -r _ status _ <&3 && [ $$status = 200 ]
  interval: 2s
  timeout: 2s
  start_period: 120s

services:
  gateway:
    <<: *locked-down
    image: ${ENVOY_IMAGE:-envoyproxy/envoy:v1.40.2}
    entrypoint: [envoy, --config-path, /etc/envoy/envoy.yaml, --disable-hot-restart]
    volumes:
      - ./envoy.yaml:/etc/envoy/envoy.yaml:ro
      - ../dist/postern.wasm:/etc/envoy/postern.wasm:ro
    ports: ["127.0.0.1:${PORT:-8080}:8080"]
    environment: { HEALTH_PORT: "8080", HEALTH_PATH: /health }
    healthcheck: *health
    depends_on: [hub, issuer, policies]

  policies:
    <<: *locked-down
    image: postern-tools:local
    # These policies are published examples. For your own, set POSTERN_CREDENTIAL, and put it into `policy.headers`.
    command: [postern, serve, /policies, --listen, "0.0.0.0:8181", --public-policies]
    volumes: ["${POLICIES:-../policies}:/policies:ro", "state:/var/lib/postern"]
    environment: { HEALTH_PORT: "8181", HEALTH_PATH: /health, POSTERN_STATE: /var/lib/postern }
    healthcheck: *health

  hub:
    <<: *locked-down
    image: postern-tools:local
    command: [postern-demo, hub, --listen, "0.0.0.0:8082"]
    environment: { HEALTH_PORT: "8082", HEALTH_PATH: /health }
    healthcheck: *health

  # It signs a token for anyone who asks, so it is for trying things out only.
  issuer:
    <<: *locked-down
    image: postern-tools:local
    command: [postern-demo, issuer, --listen, "0.0.0.0:8081", --url, "http://issuer:8081", --gateway-port, "${PORT:-8080}"]
    ports: ["127.0.0.1:${TOKEN_PORT:-8081}:8081"]
    environment: { HEALTH_PORT: "8081", HEALTH_PATH: /keys }
    healthcheck: *health

volumes:
  # `postern serve` keeps each policy's last good version here.
  state:
