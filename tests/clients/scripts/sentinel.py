"""redis-py through Sentinel: SIGNAL_FILE ADDRESS..., as sentinel.rs describes."""

import contextlib
import os
import sys
import time
from typing import Any

from redis.exceptions import ClusterDownError, ConnectionError
from redis.sentinel import Sentinel

signal_file, *addresses = sys.argv[1:]
nodes = [(host, int(port)) for host, port in (it.split(":") for it in addresses)]
access: dict[str, Any] = {"socket_timeout": 10}
if "PASSWORD" in os.environ:
    access |= {"password": os.environ["PASSWORD"], "ssl": True, "ssl_ca_certs": os.environ["CA_FILE"]}
wary = {"retry_on_error": [ClusterDownError]} if "LEAVE_MINORITY" in os.environ else {}

sentinels = [
    Sentinel(nodes, min_other_sentinels=2, sentinel_kwargs=options, **options)
    for options in ({**access, "protocol": protocol} for protocol in (2, 3))
]
clients = [sentinel.master_for("larsm", **wary) for sentinel in sentinels]
keys = [f"key:{number}" for number in range(30)]
for sentinel, client in zip(sentinels, clients):
    assert client.info()["larsm_replica_id"] == 1
    assert all(client.set(key, "before") for key in keys)
    assert sentinel.discover_slaves("larsm") == nodes[1:]
    assert sentinel.slave_for("larsm").get(keys[0]) == b"before"

print("working", flush=True)
while not os.path.exists(signal_file):
    time.sleep(0.01)

for client in clients:
    # The command that finds the fault may fail, since redis-py retries only at the same address.
    with contextlib.suppress(ConnectionError, ClusterDownError):
        client.get(keys[0])
    assert all(client.get(key) == b"before" for key in keys)
    assert client.info()["larsm_replica_id"] != 1
assert all(client.set(key, "after") for client in clients for key in keys)
print("passed")
