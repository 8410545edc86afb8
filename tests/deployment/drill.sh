#!/bin/bash
# Follows docs/operations.md, block by block, on servers that are network and mount namespaces.
# A client writes throughout, and every write that was acknowledged must survive every step.
# Usage, as root: drill.sh [LARSM_BINARY]. Needs ip, nft, openssl, curl, redis-cli and python3.
# If LARSM_FORMAT_1_BINARY is set, that binary is deployed first, and then upgraded.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
checkout=$(cd "$here/../.." && pwd)

# The drill is process 1 of its own namespaces, so its processes, links and mounts end with it.
if [ -z "${DRILL:-}" ]; then
    DRILL=$(mktemp -d)
    trap 'rm -rf "$DRILL"' EXIT
    cp "${1:-$checkout/target/debug/larsm}" "$DRILL/larsm.new"
    cp "${LARSM_FORMAT_1_BINARY:-$DRILL/larsm.new}" "$DRILL/larsm"
    DRILL=$DRILL unshare --net --mount --pid --fork --kill-child --mount-proc "$0"
    exit
fi

export PATH=$here/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
declare -A address=([1]=10.0.0.1 [2]=10.0.0.2 [3]=10.0.0.3)
for id in 4 5 6 7 8; do address[$id]=10.0.0.1$id; done
members=(1 2 3)

# Runs the script on stdin on the server that holds replica $1.
on() {
    local server=$DRILL/${address[$1]}
    nsenter --target "$(cat "$server/pid")" --net --mount \
        env HOME="$server/home" ID="$1" bash -euo pipefail -c "cd; $(cat)"
}

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

show_logs_on_failure() {
    [ $? = 0 ] || for id in "${!address[@]}"; do on $id <<< 'echo "-- replica $ID"; tail /run/larsm.log || true'; done
}

make_server() {
    local server=$DRILL/10.0.0.$1
    mkdir -p "$server"/{home,etc,work}
    mkfifo "$server/booted"
    unshare --net --mount bash -ec "
        mount -t overlay overlay -o lowerdir=/etc,upperdir=$server/etc,workdir=$server/work /etc
        for path in /var/lib /var/log /var/tmp /usr/local/bin /run; do
            mount -t tmpfs tmpfs \$path
        done
        echo > $server/booted
        exec sleep infinity" &
    echo $! > "$server/pid"
    read -r -t 60 <> "$server/booted"
    ip link add "server$1" type veth peer name eth0 netns $!
    ip link set "server$1" master switch up
    nsenter --target $! --net sh -ec \
        "ip link set lo up; ip link set eth0 up; ip address add 10.0.0.$1/24 dev eth0"
}

# Prints shell block number $2 under the heading $1.
block() {
    awk -v heading="## $1" -v wanted="$2" '
        /^## / { inside = $0 == heading }
        /^```$/ { printing = 0 }
        printing
        inside && /^```sh$/ { printing = ++count == wanted }' "$checkout/docs/operations.md"
}

# Runs the numbered blocks under a heading, each where its first line says.
follow() {
    local heading=$1 number script
    shift
    for number; do
        script=$(block "$heading" "$number")
        printf '\n== %s %s %s\n' "$heading" "$number" "${script%%$'\n'*}"
        case $script in
            "# On your machine"*) (cd "$DRILL/checkout" && HOME=$DRILL bash -euo pipefail -c "$script") ;;
            "# On each server"*) for id in "${members[@]}"; do on $id <<< "$script"; done ;;
            "# On one server"*) on 2 <<< "$script" ;;
            "# On server "*) on "${script:12:1}" <<< "$script" ;;
            *) fail "no such block" ;;
        esac
        echo "$heading $number" >> "$DRILL/followed"
    done
}

redis() {
    local host=$1 credentials=$DRILL/larsm-credentials
    shift
    REDISCLI_AUTH=$(cat "$credentials/password") \
        timeout 20 redis-cli --tls --cacert "$credentials/ca.crt" -h "$host" -p 7001 "$@"
}

served_serial() {
    openssl s_client -connect "$1:7001" < /dev/null 2> /dev/null | openssl x509 -noout -serial
}

keep_writing() {
    for ((number = 0; ; number++)); do
        reply=$(redis "10.0.0.${servers[number % ${#servers[@]}]}" set "key$number" "$number" 2>&1) || true
        [ "$reply" != OK ] || echo "$number" >> "$DRILL/acknowledged"
        sleep 0.02
    done
}

# Waits for more writes to succeed, then reads them all from the given replicas.
require_every_write() {
    local wanted=$(($(wc -l < "$DRILL/acknowledged") + 5)) deadline=$((SECONDS + 120)) id
    until [ "$(wc -l < "$DRILL/acknowledged")" -ge $wanted ]; do
        [ $SECONDS -lt $deadline ] || fail "writes have stopped"
        sleep 0.1
    done
    mapfile -t numbers < "$DRILL/acknowledged"
    for id; do
        diff <(printf '%s\n' "${numbers[@]}") <(redis "${address[$id]}" mget "${numbers[@]/#/key}") ||
            fail "replica $id has lost writes"
    done
    echo "Replicas $* hold all ${#numbers[@]} acknowledged writes."
}

require_shape() {
    local shards=$1 id listed
    shift
    members=("$@")
    listed=$(IFS=,; echo "$*")
    for id; do
        [ "$(redis "${address[$id]}" info | tr -d '\r' | grep -cx "larsm_members:$listed\|larsm_shards:$shards")" = 2 ] ||
            fail "replica $id does not have members $listed and $shards shards"
    done
    require_every_write "$@"
}

partition() {
    printf '\n== Partition: replica 3 from the others\n'
    on 3 <<'SCRIPT'
nft add table inet drill
nft add chain inet drill input '{ type filter hook input priority 0; }'
nft add chain inet drill output '{ type filter hook output priority 0; }'
nft add rule inet drill input ip saddr '{ 10.0.0.1, 10.0.0.2 }' drop
nft add rule inet drill output ip daddr '{ 10.0.0.1, 10.0.0.2 }' drop
SCRIPT
    [ "$(redis 10.0.0.1 set greeting changed)" = OK ] || fail "the majority refuses"
    redis 10.0.0.3 get greeting | grep ^CLUSTERDOWN || fail "the minority answers a read"
    redis 10.0.0.3 set minority 1 | grep ^CLUSTERDOWN || fail "the minority takes a write"
    redis 10.0.0.3 incr minority | grep ^CLUSTERDOWN || fail "the minority takes an ordered write"
    curl -si http://10.0.0.3:7201/readyz | grep ' 503 ' || fail "the minority says it is ready"
    local status='larsm status --config /etc/larsm/larsm.toml'
    on 1 <<< "$status"
    if on 3 <<< "$status"; then fail "status succeeds in the minority"; fi
    require_every_write 1 2

    on 3 <<< "nft delete table inet drill; $status --all --wait 1m"
    [ "$(redis 10.0.0.3 mget greeting minority)" = changed ] || fail "replica 3 has not caught up"
}

ip link set lo up
ip link add switch type bridge
ip address add 10.0.0.254/24 dev switch
ip link set switch up
servers=(1 2 3 4 14 15 16 17 18)
for server in "${servers[@]}"; do make_server $server; done
mkdir "$DRILL/checkout"
cp -r "$checkout/deploy" "$DRILL/checkout/"
touch "$DRILL/acknowledged"
trap show_logs_on_failure EXIT

follow Deploy 1 2 3
keep_writing &
require_every_write 1 2 3
mv "$DRILL/larsm.new" "$DRILL/larsm"
follow Upgrade 1 2 3
require_every_write 1 2 3
[ "$(redis 10.0.0.1 -n 3 hincrby visits page 7)" = 7 ] || fail "an ordered command is refused"
[ "$(redis 10.0.0.2 -n 3 expireat visits 7258118400)" = 1 ] || fail "a hash takes no TTL"
follow Monitor 1
partition
require_every_write 1 2 3
follow Reload 1 2
for id in 1 2 3; do
    renewed=$(openssl x509 -noout -serial -in "$DRILL/larsm-credentials/${address[$id]}/replica.crt")
    deadline=$((SECONDS + 20))
    until [ "$(served_serial "${address[$id]}")" = "$renewed" ]; do
        [ $SECONDS -lt $deadline ] || fail "replica $id still shows its old certificate"
        sleep 0.1
    done
done
require_every_write 1 2 3
follow Restart 1
require_every_write 1 2 3

follow Replace 1
require_every_write 1 2 3
on 3 <<< 'kill -KILL "$(cat /run/larsm.pid)"'
address[3]=10.0.0.4
follow Replace 2
block Deploy 2 | on 3
block Restore 4 | on 1
require_every_write 1 2 3

follow "Back up" 3
redis 10.0.0.1 set greeting refused | grep ^READONLY || fail "a read-only replica takes a write"
follow "Back up" 1 2
sed -i 's/^shards = .*/shards = 4/' "$DRILL/checkout/deploy/larsm.toml"
for id in 1 2 3; do on $id <<< "sed -i 's/^shards = .*/shards = 4/' /etc/larsm/larsm.toml"; done
follow Restore 1 2 3 4
require_shape 4 1 2 3

changes="Add and remove replicas"
follow "$changes" 1
for id in 4 5; do block Deploy 2 | on $id; done
redis 10.0.0.14 get greeting | grep ^LOADING || fail "a replica serves before it is a member"
follow "$changes" 2
require_shape 4 1 2 3 4 5
follow Reshard 1 2
require_shape 3 1 2 3 4 5
follow "$changes" 3
for id in 6 7 8; do
    block Deploy 2 | sed '$i echo LARSM_FLAGS=--join=10.0.0.2:7101 >> /etc/larsm/larsm.env' | on $id
done
follow "$changes" 2
require_shape 3 6 7 8
for id in 1 2 3 4 5; do on $id <<< 'grep "has been removed" /run/larsm.log' || fail "replica $id runs on"; done
[ "$(redis 10.0.0.16 -n 3 hget visits page) $(redis 10.0.0.16 -n 3 expiretime visits)" = "7 7258118400" ] ||
    fail "a hash in another database is lost, or its TTL"

[ "$(sort -u "$DRILL/followed" | wc -l)" = "$(grep -c '^```sh$' "$checkout/docs/operations.md")" ] ||
    fail "the page has a block that the drill does not follow"
echo "The drill passed."
