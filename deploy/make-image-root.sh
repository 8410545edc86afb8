#!/bin/sh
# Fills DIR with all that the container image holds: larsm, and the libraries that it links to.
set -eu

if [ $# != 2 ]; then
    echo "usage: $0 LARSM_BINARY DIR" >&2
    exit 2
fi
binary=$1 root=$2
umask 022

install -D --strip "$binary" "$root/usr/local/bin/larsm"
for library in $(ldd "$binary" | grep -o '/[^ ]*'); do
    install -D "$library" "$root$library"
done
# For importing from a Redis whose certificate is from a public authority.
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/ca-certificates.crt"
echo "hosts: files dns" > "$root/etc/nsswitch.conf"
# Without it, a name in /etc/hosts gives only its first address.
echo "multi on" > "$root/etc/host.conf"
mkdir -p "$root/etc/larsm" "$root/var/lib" "$root/var/empty"
install -d -m 1777 "$root/tmp"
