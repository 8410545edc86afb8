#!/bin/bash
# Installs larsm from its package and from a git URL, against the headers of glibc 2.43, and runs
# `larsm dev` from each as an ordinary user outside the checkout. Needs redis-cli.
# Set CARGO_TARGET_DIR to keep the compiled dependencies between runs.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
port=${PORT:-7301}
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT
chmod 755 "$work"
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}
unset LDFLAGS

export C_INCLUDE_PATH=$CARGO_TARGET_DIR/glibc-2.43
mkdir -p "$C_INCLUDE_PATH"
[ -e "$C_INCLUDE_PATH/fcntl.h" ] || cat > "$C_INCLUDE_PATH/fcntl.h" <<'HEADER'
#include_next <fcntl.h>
#ifdef __USE_GNU
#include <linux/openat2.h>
#endif
HEADER

as_ordinary_user=()
[ "$(id -u)" != 0 ] || as_ordinary_user=(setpriv --reuid 65534 --regid 65534 --clear-groups)

install_and_run() {
    local root=$work/$1
    shift
    cargo install --quiet --debug --locked --root "$root" "$@"
    (cd / && exec "${as_ordinary_user[@]}" "$root/bin/larsm" dev --port "$port") &
    server=$!
    for _ in $(seq 300); do
        [ "$(redis-cli -p "$port" set installed "$root" 2>&1)" != OK ] || break
        sleep 0.1
    done
    [ "$(redis-cli -p $((port + 2)) get installed)" = "$root" ]
    kill "$server"
    wait "$server"
    server=
}

git clone --quiet "$checkout" "$work/clone"
cd "$work"
manifest=(--manifest-path "$work/clone/Cargo.toml")

echo "== From the package"
cargo package --quiet --no-verify "${manifest[@]}" --target-dir "$work/packaged"
tar -xf packaged/package/larsm-*.crate
install_and_run from-package --path larsm-*/

echo "== From git"
install_and_run from-git --git "file://$work/clone" larsm
echo "Both installs work."
