# Sourced by containers.sh and kubernetes.sh, which need root.

here=$(cd "$(dirname "$0")" && pwd)
checkout=$(cd "$here/../.." && pwd)

# Calls the script's `prepare` with a new directory in WORK, and then starts the script again as
# process 1 of its own namespaces, so that its processes, links and mounts end with it.
# Only that second run returns.
isolate() {
    if [ "${1:-}" = --isolated ] && [ $$ = 1 ]; then
        WORK=$2
        for path in /run /dev/shm; do mount -t tmpfs tmpfs $path; done
        ip link set lo up
        return
    fi
    WORK=$(mktemp -d)
    trap 'rm -rf "$WORK"' EXIT
    prepare "${1:-$checkout/target/debug/larsm}"
    unshare --net --mount --pid --fork --kill-child --mount-proc "$0" --isolated "$WORK"
    exit
}

# Installs Python packages in the directory $tools.
pip_install() {
    [ -x "$tools/bin/pip" ] || python3 -m venv "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check "$@"
}

fail() {
    echo "FAILED: $*" >&2
    exit 1
}
