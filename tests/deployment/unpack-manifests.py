"""Checks what no schema can of the manifests on stdin, and writes into DIR what a pod would get.

DIR/root is laid over the image's files, and DIR/pod.sh sets variables for kubernetes.sh.
"""

import secrets
import shlex
import sys
from pathlib import Path
from typing import Any

import yaml

out = Path(sys.argv[1])
objects: dict[tuple[str, str], Any] = {
    (it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(sys.stdin)
}
stateful_set = objects["StatefulSet", "larsm"]
spec, namespace = stateful_set["spec"], stateful_set["metadata"]["namespace"]
pod, labels = spec["template"]["spec"], spec["template"]["metadata"]["labels"]
(container,) = pod["containers"]
ports = {it["name"]: it["containerPort"] for it in container["ports"]}

headless = objects["Service", spec["serviceName"]]["spec"]
assert headless["clusterIP"] == "None" and headless["publishNotReadyAddresses"]
assert spec["podManagementPolicy"] == "Parallel"
budget = objects["PodDisruptionBudget", "larsm"]["spec"]
assert budget["maxUnavailable"] <= (spec["replicas"] - 1) // 2
assert budget["selector"]["matchLabels"] == labels
assert all(it["labelSelector"]["matchLabels"] == labels for it in pod["topologySpreadConstraints"])
for service in (it["spec"] for (kind, _), it in objects.items() if kind == "Service"):
    assert service["selector"] == labels
    assert all(it["targetPort"] in ports for it in service["ports"])

volumes = {it["name"]: it for it in pod["volumes"]}
(claim,) = (it["metadata"]["name"] for it in spec["volumeClaimTemplates"])
paths = {it["name"]: it["mountPath"] for it in container["volumeMounts"]}
for name, volume in volumes.items():
    if "configMap" in volume:
        files, mode = objects["ConfigMap", volume["configMap"]["name"]]["data"], 0o644
    else:
        files = {key: secrets.token_hex(32) for key in ("password", "cluster-secret")}
        mode = volume["secret"]["defaultMode"]
    directory = out / "root" / paths[name].lstrip("/")
    directory.mkdir(parents=True)
    for key, text in files.items():
        (directory / key).write_text(text)
        (directory / key).chmod(mode)


def probe(name: str) -> str:
    request = container[name]["httpGet"]
    return f"{ports[request['port']]}{request['path']}"


security = pod["securityContext"]
variables = {
    "replicas": spec["replicas"],
    "domain": f"{spec['serviceName']}.{namespace}.svc",
    "user": f"{security['runAsUser']}:{security['runAsGroup']}",
    "volume_group": security["fsGroup"],
    "data_path": paths[claim],
    "secrets_path": paths["secrets"],
    "client_port": ports["client"],
    "startup": probe("startupProbe"),
    "liveness": probe("livenessProbe"),
    "readiness": probe("readinessProbe"),
    "environment": " ".join(f"{it['name']}={it['value']}" for it in container["env"]),
    "arguments": " ".join(container["args"]),
}
(out / "pod.sh").write_text("".join(f"{key}={shlex.quote(str(it))}\n" for key, it in variables.items()))
