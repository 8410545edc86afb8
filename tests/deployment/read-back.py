# containers.sh appends this to the example in docs/moving.md, which makes `client` and `sentinel`.
# Its argument is the command that kills replica 1.

import contextlib
import subprocess
import sys

import redis


def contents(server: redis.Redis) -> list[object]:
    return [
        sorted(set(server.keys()) - {b"written"}),
        [(server.get(key), server.pexpiretime(key)) for key in ("string", "bitmap")],
        server.pfcount("visitors"),
        server.hgetall("hash"),
        server.smembers("set"),
        server.lrange("list", 0, -1),
        server.zrange("scores", 0, -1, withscores=True),
        server.geohash("places", "here"),
        server.xrange("stream"),
        server.xinfo_groups("stream"),
        server.xpending("stream", "workers"),
    ]


clients = {0: client, 7: sentinel.master_for("larsm", db=7)}
expected = {db: contents(redis.Redis("127.0.0.1", db=db)) for db in clients}
assert all(len(it[0]) == 9 for it in expected.values())
assert {db: contents(it) for db, it in clients.items()} == expected
assert client.info()["larsm_replica_id"] == 1

subprocess.run(sys.argv[1], shell=True, check=True)
for it in clients.values():
    # As the page says, the first command on each connection may fail.
    with contextlib.suppress(redis.ConnectionError):
        it.ping()
assert {db: contents(it) for db, it in clients.items()} == expected
assert client.info()["larsm_replica_id"] != 1
assert client.set("written", "after")
print("Everything was read back.")
