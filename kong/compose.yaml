# This runs Kong 3.9 with Postern in front of the demo hub.
# Run `make images`, and then `docker compose -f kong/compose.yaml up`.
version: "2.4"

services:
  kong:
    image: kong:3.9
    volumes:
      - ./kong.conf:/etc/kong/kong.conf:ro
      - ./kong.yaml:/etc/kong/kong.yaml:ro
      - ./postern.meta.json:/etc/kong/wasm/postern.meta.json:ro
      - ../dist/postern.wasm:/etc/kong/wasm/postern.wasm:ro
    ports: ["127.0.0.1:${PORT:-8080}:8000"]
    depends_on: [hub, issuer, policies]
  policies:
    extends: { file: ../envoy/compose.yaml, service: policies }
  hub:
    extends: { file: ../envoy/compose.yaml, service: hub }
  issuer:
    extends: { file: ../envoy/compose.yaml, service: issuer }

volumes:
  # `postern serve` keeps each policy's last good version here.
  state:
