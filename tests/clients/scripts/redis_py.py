"""redis-py against a running cluster: MODE PID ADDRESS..., as programs.rs describes."""

import os
import signal
import sys
import time

import redis
from redis.cluster import ClusterNode, RedisCluster

mode, pid, *addresses = sys.argv[1:]
nodes = [(host, int(port)) for host, port in (it.split(":") for it in addresses)]


def connect(**options):
    if mode == "plain":
        return redis.Redis(*nodes[0], **options)
    return RedisCluster(startup_nodes=[ClusterNode(*node) for node in nodes], **options)


def fails_with(text, action):
    try:
        action()
    except redis.ResponseError as error:
        assert text in str(error), error
    else:
        raise AssertionError(f"no error with {text!r}")


def use_every_type(client):
    client.flushall()
    assert client.ping()
    assert client.set("session", b"\x00\xff\r\n", ex=1000)
    assert client.get("session") == b"\x00\xff\r\n"
    assert 900 < client.ttl("session") <= 1000
    assert client.get("missing") is None
    assert client.mset({"{m}a": 1, "{m}b": 2})
    assert client.mget("{m}a", "{m}none", "{m}b") == [b"1", None, b"2"]
    assert client.hset("user", mapping={"name": "n", "age": 7}) == 2
    assert client.hgetall("user") == {b"name": b"n", b"age": b"7"}
    assert dict(client.hscan_iter("user", match="a*")) == {b"age": b"7"}
    assert client.sadd("tags", "x", "y") == 2
    assert client.smembers("tags") == {b"x", b"y"}
    client.execute_command("COUNTER.ADD", "hits", 5)
    assert client.execute_command("COUNTER.GET", "hits") == 5
    assert client.delete("session", "user", "tags", "hits", "{m}a", "{m}b", "missing") == 6

    keys = [b"key:%d" % number for number in range(200)]
    pipeline = client.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, key).get(key)
    assert pipeline.execute()[1::2] == keys
    fails_with("WRONGTYPE", lambda: client.sadd(keys[0], "x"))
    if mode == "plain":
        one_node = {}
    else:
        assert len(client.get_primaries()) == len(nodes)
        assert sorted(client.scan_iter()) == sorted(keys * len(nodes))
        one_node = {"target_nodes": client.get_default_node()}
    assert sorted(client.scan_iter(**one_node)) == sorted(keys)
    assert sorted(client.keys(**one_node)) == sorted(keys)
    assert client.dbsize(**one_node) == len(keys)


def coordinate(client, rival):
    # Lock.release() is a script, so the key is deleted instead.
    assert client.lock("lock", timeout=100).acquire(blocking=False)
    assert not rival.lock("lock", timeout=100).acquire(blocking=False)
    assert client.delete("lock") == 1
    assert rival.lock("lock", timeout=100).acquire(blocking=False)

    assert [client.incr("rate"), rival.incr("rate", 2)] == [1, 3]
    assert client.pipeline(transaction=True).incr("rate").expire("rate", 100).execute() == [4, True]
    assert client.incrbyfloat("rate", 0.5) == 4.5

    client.mset({"{bank}a": 10, "{bank}b": 0})
    balances = []

    def move_everything(pipeline):
        balances.append(int(pipeline.get("{bank}a")))
        if len(balances) == 1:
            rival.incr("{bank}a")
        pipeline.multi()
        pipeline.decrby("{bank}a", balances[-1]).incrby("{bank}b", balances[-1])

    assert client.transaction(move_everything, "{bank}a") == [0, 11]
    assert balances == [10, 11]


def fail_over(client):
    keys = [f"failover:{number}" for number in range(30)]
    for key in keys:
        client.set(key, "before")
    assert len({client.get_node_from_key(key).name for key in keys}) == len(nodes)
    os.kill(int(pid), signal.SIGKILL)
    killed = time.monotonic()
    for key in keys:
        assert client.get(key) == b"before"
        assert client.set(key, "after")
    took = time.monotonic() - killed
    print(f"carried on in {took:.3f} s")
    assert took < 3


if mode == "failover":
    fail_over(connect())
else:
    for options in [{}, {"protocol": 2}, {"protocol": 3, "client_name": "script"}]:
        use_every_type(connect(**options))
        coordinate(connect(**options), connect(**options))
print("passed")
