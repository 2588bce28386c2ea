#!/bin/sh
# Runs fuzz targets, two at a time, for FUZZ_SECONDS each. What they find is left in target/fuzz/findings/.
#
#   scripts/fuzz.sh [paths | tokens | json | frames | ngsi | fiware | policy | bundle]...
set -eu

cd "$(dirname "$0")/.."
host=$(rustc -vV | sed -n 's/^host: //p')
work=target/fuzz

# What cargo-fuzz passes, without a sanitizer: the engine has no unsafe code, and so stable Rust will do.
RUSTFLAGS="-Cpasses=sancov-module -Cdebug-assertions -Coverflow-checks -Cllvm-args=-sanitizer-coverage-level=4 \
-Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
-Cllvm-args=-sanitizer-coverage-trace-compares" \
    cargo build --locked --release --package postern-fuzz --target "$host" --target-dir $work

[ $# -gt 0 ] || set -- paths tokens json frames ngsi fiware policy bundle
mkdir -p $work/findings
# shellcheck disable=SC2016 # the inner shell expands these
printf '%s\n' "$@" | xargs -P 2 -I {} sh -c '
    seeds=wasm-tests/fuzz/seeds/$1; [ "$1" != policy ] || seeds="policies envoy/istio"
    mkdir -p "$2/corpus/$1"
    FUZZ_TARGET=$1 "$2/$3/release/postern-fuzz" "$2/corpus/$1" $seeds -max_total_time="${FUZZ_SECONDS:-600}" \
        -max_len=4096 -timeout=20 -artifact_prefix="$2/findings/$1-" >"$2/$1.log" 2>&1 ||
        { tail -n 25 "$2/$1.log"; exit 1; }
    echo "$1: $(tail -n 1 "$2/$1.log")"' sh {} $work "$host"
