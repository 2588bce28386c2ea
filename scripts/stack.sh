#!/bin/sh
# The Docker stack of envoy/compose.yaml.
#
#   scripts/stack.sh images | up | down | any other Compose command
#
# With OFFLINE=1, or where the official Envoy image cannot be pulled, one is made from the local Envoy.
set -eu

cd "$(dirname "$0")/.."
official=$(sed -n 's/.*ENVOY_IMAGE:-\(.*\)}/\1/p' envoy/compose.yaml)
local_envoy=postern-envoy:local

say() { printf 'stack: %s\n' "$*" >&2; }
fail() { say "$*"; exit 1; }
has_image() { docker image inspect "$1" >/dev/null 2>&1; }

compose() {
    if [ -n "${OFFLINE:-}" ] || ! has_image "$official"; then export ENVOY_IMAGE="${ENVOY_IMAGE:-$local_envoy}"; fi
    if docker compose version >/dev/null 2>&1; then set -- docker compose -f envoy/compose.yaml "$@"
    else set -- docker-compose -f envoy/compose.yaml "$@"; fi
    COMPOSE_PROJECT_NAME=${COMPOSE_PROJECT_NAME:-postern} "$@"
}

# root_of PROGRAM...: a tar of a root folder with these programs, bash, and the libraries that they load.
root_of() (
    root=$(mktemp -d)
    trap 'rm -rf "$root"' EXIT
    mkdir -p "$root/usr/local/bin" "$root/var/lib/postern"
    for program in "$@" "$(command -v bash)"; do
        install -m 755 "$program" "$root/usr/local/bin/"
        for library in $(ldd "$program" | grep -o '/[^ ]*'); do install -D -m 755 "$library" "$root$library"; done
    done
    chmod -R a+rX "$root"
    # A volume takes over its folder's mode, and the programs do not run as root.
    chmod 1777 "$root/var/lib/postern"
    tar -c -C "$root" --owner 0 --group 0 .
)

import() { docker import --change 'ENV PATH=/usr/local/bin' - "$1" >/dev/null; }

images() {
    if [ "$(uname)" = Linux ]; then
        root_of dist/postern dist/postern-demo
    else
        say "building the programs for Linux in a container"
        docker run --rm --volume "$PWD:/source:ro" --volume postern-target:/target --workdir /source rust:1 sh -c \
            'cargo build --locked --target-dir /target -p postern-cli -p postern-demo >&2 &&
            scripts/stack.sh root-of /target/debug/postern /target/debug/postern-demo'
    fi | import postern-tools:local
    if [ -z "${OFFLINE:-}" ] && { has_image "$official" || docker pull "$official"; }; then return; fi
    [ "$(uname)" = Linux ] || fail "$official cannot be pulled"
    say "making $local_envoy from the local Envoy, in place of $official"
    envoy=$(scripts/setup.sh envoy-binary)
    root_of "$envoy" | import $local_envoy
}

up() {
    compose up --detach
    for container in $(compose ps -q); do
        until state=$(docker inspect --format '{{.State.Status}} {{.State.Health.Status}}' "$container") &&
            [ "$state" != "running starting" ]; do sleep 0.5; done
        [ "$state" = "running healthy" ] || { docker logs --tail 20 "$container" >&2; fail "a container is $state"; }
    done
    echo "The floor plan is at http://127.0.0.1:${TOKEN_PORT:-8081}. Edits in policies/ take effect. Try:"
    echo "  curl -H \"Authorization: Bearer \$(curl -s 127.0.0.1:${TOKEN_PORT:-8081}/token/driver)\" 127.0.0.1:${PORT:-8080}/v2/providers"
    echo "'make stack-down' removes it."
}

case ${1:-} in
    root-of) shift; root_of "$@" ;;
    images | up) docker info >/dev/null 2>&1 || fail "no Docker engine answers"; "$1" ;;
    *) compose "$@" ;;
esac
