"""Clients on every replica contend for one redis-py lock, and no two may hold it at once.

Arguments: the file whose existence ends the run, then the replicas' addresses.
"""
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

TTL = 0.5
stop_file, *addresses = sys.argv[1:]
holds = []
errors = []


def contend(address):
    host, port = address.split(":")
    client = redis.Redis(host, int(port), socket_timeout=5, retry=Retry(NoBackoff(), 0))
    while not os.path.exists(stop_file):
        lock, asked = client.lock("lock", timeout=TTL), time.monotonic()
        try:
            if lock.acquire(blocking=False):
                began = time.monotonic()
                time.sleep(0.005)
                # A lock is good only until its TTL, which may have begun as soon as it was asked for.
                ended = min(time.monotonic(), asked + TTL - 0.002)
                if began < ended:
                    holds.append((began, ended, address))
                if len(holds) == 10:
                    print("working", flush=True)
                lock.release()
        except redis.RedisError as error:
            errors.append(error)
            time.sleep(0.02)
        time.sleep(0.002)


with ThreadPoolExecutor(3 * len(addresses)) as pool:
    list(pool.map(contend, 3 * addresses))

holds.sort()
overlaps = [(a, b) for a, b in zip(holds, holds[1:]) if b[0] < a[1]]
print(f"{len(holds)} holds, {len(errors)} errors; overlaps: {overlaps}")
assert not overlaps and len(holds) >= 100 and errors
assert {address for _, _, address in holds} == set(addresses)
print("passed")
