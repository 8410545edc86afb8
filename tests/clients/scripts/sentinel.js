// ioredis through Sentinel: SIGNAL_FILE ADDRESS..., as sentinel.rs describes.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

const [signalFile, first] = process.argv.slice(2);
const { PASSWORD: password, CA_FILE: caFile, LEAVE_MINORITY: isWary } = process.env;

// Each is told of the first replica only, and must learn of the others from it.
function connect(protocol) {
  const [host, port] = first.split(":");
  const options = { name: "larsm", sentinels: [{ host, port: +port }], protocol };
  if (protocol === 3) options.failoverDetector = true;
  if (isWary) options.reconnectOnError = (error) => (error.message.startsWith("CLUSTERDOWN") ? 2 : false);
  if (password) {
    const tls = { ca: fs.readFileSync(caFile) };
    Object.assign(options, { password, sentinelPassword: password });
    Object.assign(options, { tls, sentinelTLS: tls, enableTLSForSentinelMode: true });
  }
  return new Redis(options).on("error", () => {});
}

async function main() {
  const clients = [2, 3].map(connect);
  const keys = Array.from({ length: 30 }, (_, number) => `key:${number}`);
  for (const client of clients) {
    assert.match(await client.info(), /larsm_replica_id:1/);
    for (const key of keys) await client.set(key, "before");
  }

  console.log("working");
  while (!fs.existsSync(signalFile)) await sleep(10);

  for (const client of clients) {
    for (const key of keys) assert.equal(await client.get(key), "before");
    assert.match(await client.info(), /larsm_replica_id:[23]/);
  }
  for (const client of clients) {
    for (const key of keys) assert.equal(await client.set(key, "after"), "OK");
    client.disconnect();
  }
}

main().then(() => console.log("passed"));
