#!/bin/sh
# Adds the OCI image, the crates and checksums to the dist/ that `make build` wrote.
set -eu

MODULE_LIMIT=$((6 * 1024 * 1024))

cd "$(dirname "$0")/.."
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
packaged_module=crates/cli/postern.wasm
work=$(mktemp -d)
trap 'rm -rf "$work" $packaged_module' EXIT
trap 'exit 1' INT TERM

fail() { printf 'dist: %s\n' "$*" >&2; exit 1; }
size() { wc -c <"$1" | tr -d ' '; }

sha256() {
    if command -v sha256sum >/dev/null; then sha256sum "$@"; else shasum -a 256 "$@"; fi
}

digest() { sha256 "$1" | cut -d ' ' -f 1; }

# archive FOLDER: its files as a tar on standard output, with no times or owners, so that one module gives one digest.
archive() (
    cd "$1"
    find . -type f -exec chmod 644 {} + -exec env TZ=UTC touch -t 198001010000 {} +
    find . -type f | cut -c 3- | LC_ALL=C sort |
        COPYFILE_DISABLE=1 tar -c -f - --format ustar --owner 0 --group 0 --numeric-owner -T -
)

# blob FILE KIND: stores the file in the image, and prints the members of its descriptor.
blob() {
    cp "$1" "$work/image/blobs/sha256/$(digest "$1")"
    printf '"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s' "$2" "$(digest "$1")" "$(size "$1")"
}

# Istio takes plugin.wasm from the last layer, which must be a gzipped tar.
write_image() {
    mkdir -p "$work/layer" "$work/image/blobs/sha256"
    cp dist/postern.wasm "$work/layer/plugin.wasm"
    archive "$work/layer" >"$work/layer.tar"
    gzip -9 -n <"$work/layer.tar" >"$work/layer.tar.gz"
    printf '{"architecture":"amd64","os":"linux","config":{},"rootfs":{"type":"layers","diff_ids":["sha256:%s"]}}' \
        "$(digest "$work/layer.tar")" >"$work/config"
    printf '{"schemaVersion":2,"mediaType":"application/vnd.oci.image.manifest.v1+json","config":{%s},"layers":[{%s}]}' \
        "$(blob "$work/config" config.v1+json)" "$(blob "$work/layer.tar.gz" layer.v1.tar+gzip)" >"$work/manifest"
    printf '{"schemaVersion":2,"manifests":[{%s,"annotations":{"org.opencontainers.image.ref.name":"%s"}}]}' \
        "$(blob "$work/manifest" manifest.v1+json)" "$version" >"$work/image/index.json"
    printf '{"imageLayoutVersion":"1.0.0"}' >"$work/image/oci-layout"
    archive "$work/image" >dist/postern.oci.tar
}

# The CLI's crate carries the built module, since it has no source to build one from.
write_crates() {
    cp dist/postern.wasm $packaged_module
    cargo package --quiet --locked --allow-dirty --no-verify --target-dir "$work" \
        --package postern-engine --package postern-cli
    rm -f dist/*.crate
    cp "$work"/package/*.crate dist/
}

[ "$(size dist/postern.wasm)" -lt $MODULE_LIMIT ] ||
    fail "the module has $(size dist/postern.wasm) bytes, and must have fewer than $MODULE_LIMIT"
write_image
write_crates
cd dist
sha256 postern.wasm postern.oci.tar postern postern-*.crate >SHA256SUMS
cat SHA256SUMS
