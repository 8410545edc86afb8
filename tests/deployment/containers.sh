#!/bin/bash
# Builds the image, runs it under two seccomp profiles, and follows docs/containers.md: three
# containers, an import, a Sentinel client from docs/moving.md, a kill, and reading everything back.
# Usage, as root: containers.sh [LARSM_BINARY]. Needs podman, runc, netavark, aardvark-dns, iptables,
# openssl and redis-server. It installs podman-compose and redis-py under target/containers.
set -euo pipefail

source "$(dirname "$0")/isolate.sh"
tools=$checkout/target/containers

prepare() {
    pip_install podman-compose==1.5.0 redis==8.2.1
    "$checkout/deploy/make-image-root.sh" "$1" "$WORK/stage/image"
}
isolate "$@"

export PATH=$here/podman:$tools/bin:$PATH:/usr/sbin BUILD_STAGE=$WORK/stage
export CONTAINERS_CONF=$WORK/containers.conf CONTAINERS_STORAGE_CONF=$WORK/storage.conf
# What works inside another container, too.
cat > "$CONTAINERS_CONF" <<CONF
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=1024:1024"]
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
[network]
network_backend = "netavark"
network_config_dir = "$WORK/networks"
CONF
printf '[storage]\ndriver = "vfs"\nrunroot = "/run/storage"\ngraphroot = "%s"\n' "$WORK/storage" \
    > "$CONTAINERS_STORAGE_CONF"

# Prints block number $3 in the language $2, of the page $1.
block() {
    awk -v fence="\`\`\`$2" -v wanted="$3" '
        /^```$/ { printing = 0 }
        printing
        $0 == fence { printing = ++count == wanted }' "$checkout/docs/$1.md"
}

follow() {
    printf '\n== containers.md, block %s\n' "$1"
    eval "$(block containers sh "$1")"
}

mkdir -p "$WORK/checkout/deploy/compose"
cp "$checkout"/{Dockerfile,.dockerignore} "$WORK/checkout/"
cp "$checkout"/deploy/compose/{compose.yaml,larsm.toml} "$WORK/checkout/deploy/compose/"
cd "$WORK/checkout"
trap '[ $? = 0 ] || for id in 1 2 3; do podman logs --tail 10 larsm_larsm-${id}_1; done' EXIT

[ "$(grep -c '^```sh$' "$checkout/docs/containers.md")" = 4 ] || fail "the page has a new block"
follow 1
follow 2

redis-server --bind 127.0.0.1 --save '' --dir "$WORK" > "$WORK/redis.log" &
original() { env -u REDISCLI_AUTH redis-cli -e "$@"; }
timeout 60 sh -c 'until redis-cli ping > /dev/null 2>&1; do sleep 0.1; done'
for db in 0 7; do
    original -n $db > /dev/null <<'COMMANDS'
SET string text EX 9000
SETBIT bitmap 99 1
PFADD visitors a b c
HSET hash a 1 b 2
SADD set x y
RPUSH list c a b
ZADD scores 1.5 a -inf b
GEOADD places 13.361389 38.115556 here
XADD stream 1-1 f v
XGROUP CREATE stream workers 0
XREADGROUP GROUP workers one STREAMS stream >
COMMANDS
done
follow 3

printf '\n== A Sentinel client, across a kill\n'
{ block moving python 1; cat "$here/read-back.py"; } > "$WORK/client.py"
python3 "$WORK/client.py" "$(block containers sh 4)"

printf '\n== New containers on the old volumes\n'
docker compose down
docker compose up -d
docker compose run --rm tools status --all --wait 1m
[ "$(redis-cli -p 7001 get written)" = after ] || fail "the volumes have lost a write"
docker compose down

# Runs one replica with these flags of podman's, and requires it to use the driver $1.
require_driver() {
    local driver=$1 container
    shift
    container=$(podman run --detach --network host --env LARSM_ID=5 "$@" \
        --volume "$WORK/alone.toml:/etc/larsm/larsm.toml:ro" larsm)
    podman exec "$container" larsm status --wait 1m
    [ "$(redis-cli -p 7005 incr visits)" = 1 ] || fail "it takes no write on $driver"
    redis-cli -p 7005 info | grep "larsm_io:$driver" || fail "it does not use $driver"
    grep '^Uid:.65532' "/proc/$(podman inspect -f '{{.State.Pid}}' "$container")/status" ||
        fail "it runs as another user"
    podman stop "$container"
    [ "$(podman inspect -f '{{.State.ExitCode}}' "$container")" = 0 ] || fail "it does not stop cleanly"
}

printf '\n== The default seccomp profile, and one that allows io_uring\n'
unset REDISCLI_AUTH
printf 'data_dir = "/var/lib/larsm/data"\n[[replica]]\nid = 5\nclient = "%s"\npeer = "%s"\n' \
    127.0.0.1:7005 127.0.0.1:7105 > "$WORK/alone.toml"
chmod 644 "$WORK/alone.toml"
require_driver epoll
python3 - "$(block containers json 1)" > "$WORK/io_uring.json" <<'PYTHON'
import json
import sys

with open("/usr/share/containers/seccomp.json") as file:
    profile = json.load(file)
profile["syscalls"].append(json.loads(sys.argv[1]))
print(json.dumps(profile))
PYTHON
require_driver io_uring --security-opt "seccomp=$WORK/io_uring.json"
echo "The containers passed."
