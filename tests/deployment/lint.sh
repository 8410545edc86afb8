#!/bin/bash
# Checks the files in deploy/. Needs promtool, systemd-analyze and openssl.
# Usage: lint.sh [LARSM_BINARY]
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
binary=$(realpath "${1:-$checkout/target/debug/larsm}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$checkout"

promtool check rules deploy/alerts.yml
promtool check config deploy/prometheus.yml
promtool test rules tests/deployment/alerts-test.yml

# Each of the dashboard's queries must parse, which promtool checks of a rule.
python3 - > "$work/queries.yml" <<'PYTHON'
import json

with open("deploy/dashboard.json") as file:
    panels = json.load(file)["panels"]
queries = [it["expr"].replace("$__rate_interval", "1m") for panel in panels for it in panel["targets"]]
rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
print(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
PYTHON
promtool check rules "$work/queries.yml"

# The unit's program must exist, and a misspelt setting is reported without failing.
sed "s|/usr/local/bin/larsm|$binary|" deploy/larsm.service > "$work/larsm.service"
systemd-analyze verify "$work/larsm.service" > "$work/verify.log" 2>&1 || ! cat "$work/verify.log"
if grep larsm "$work/verify.log"; then exit 1; fi
systemd-analyze security --offline=true --threshold=20 "$work/larsm.service" | tail -1

deploy/make-credentials.sh "$work" 10.0.0.1 > /dev/null
cp deploy/larsm.toml "$work/10.0.0.1/"
"$binary" check --config "$work/10.0.0.1/larsm.toml" --data-dir "$work/data"
