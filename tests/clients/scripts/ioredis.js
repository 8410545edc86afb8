// ioredis against a running cluster: MODE PID ADDRESS..., as programs.rs describes.

const assert = require("node:assert/strict");
const Redis = require("ioredis");

const [mode, pid, ...addresses] = process.argv.slice(2);
const nodes = addresses.map((it) => it.split(":")).map(([host, port]) => ({ host, port: +port }));

function connect(options) {
  if (mode === "plain") return new Redis({ ...nodes[0], ...options });
  return new Redis.Cluster(nodes, { redisOptions: options });
}

async function useEveryType(client) {
  const bytes = Buffer.from([0, 255, 13, 10]);
  assert.equal(await client.flushall(), "OK");
  assert.equal(await client.set("session", bytes, "EX", 1000), "OK");
  assert.deepEqual(await client.getBuffer("session"), bytes);
  assert.ok((await client.ttl("session")) > 900);
  assert.equal(await client.get("missing"), null);
  assert.equal(await client.mset({ a: 1, b: 2 }), "OK");
  assert.deepEqual(await client.mget("a", "none", "b"), ["1", null, "2"]);
  assert.equal(await client.hset("user", { name: "n", age: 7 }), 2);
  assert.deepEqual({ ...(await client.hgetall("user")) }, { name: "n", age: "7" });
  assert.equal(await client.sadd("tags", "x", "y"), 2);
  assert.deepEqual((await client.smembers("tags")).sort(), ["x", "y"]);
  assert.equal(await client.call("COUNTER.ADD", "hits", 5), "OK");
  assert.equal(await client.call("COUNTER.GET", "hits"), 5);
  await assert.rejects(client.get("tags"), /WRONGTYPE/);
  assert.equal(await client.del("session", "user", "tags", "hits", "a", "b", "missing"), 6);

  // A cluster client takes a pipeline only if its keys are on one node.
  const keys = Array.from({ length: 200 }, (_, number) => `{tag}${number}`).sort();
  const pipeline = keys.reduce((all, key) => all.set(key, key).get(key), client.pipeline());
  assert.deepEqual(await pipeline.exec(), keys.flatMap((key) => [[null, "OK"], [null, key]]));
  const servers = mode === "plain" ? [client] : client.nodes("master");
  assert.equal(servers.length, mode === "plain" ? 1 : nodes.length);
  assert.deepEqual((await servers[0].scanStream().toArray()).flat().sort(), keys);
  assert.deepEqual((await client.keys("*")).sort(), keys);
  assert.equal(await client.dbsize(), keys.length);
  await client.quit();
}

async function coordinate(client, rival) {
  assert.equal(await client.set("lock", "mine", "PX", 100000, "NX"), "OK");
  assert.equal(await rival.set("lock", "theirs", "PX", 100000, "NX"), null);
  assert.equal(await client.getdel("lock"), "mine");
  assert.equal(await rival.set("lock", "theirs", "PX", 100000, "NX"), "OK");

  assert.deepEqual([await client.incr("rate"), await rival.incrby("rate", 2)], [1, 3]);
  const count = () => client.multi().incr("rate").expire("rate", 100).exec();
  assert.deepEqual(await count(), [[null, 4], [null, 1]]);
  await client.watch("rate");
  await rival.incr("rate");
  assert.equal(await count(), null);
  assert.equal(await client.get("rate"), "5");
  await Promise.all([client.quit(), rival.quit()]);
}

async function failOver(client) {
  const keys = Array.from({ length: 30 }, (_, number) => `failover:${number}`);
  for (const key of keys) await client.set(key, "before");
  assert.equal(client.nodes("master").length, nodes.length);
  process.kill(+pid, "SIGKILL");
  const killed = performance.now();
  for (const key of keys) {
    assert.equal(await client.get(key), "before");
    assert.equal(await client.set(key, "after"), "OK");
  }
  const took = (performance.now() - killed) / 1000;
  console.log(`carried on in ${took.toFixed(3)} s`);
  assert.ok(took < 3);
  client.disconnect();
}

async function main() {
  if (mode === "failover") return failOver(connect({}));
  for (const options of [{}, { protocol: 2, connectionName: "script" }]) {
    await useEveryType(connect(options));
    await coordinate(connect(options), connect(options));
  }
}

main().then(() => console.log("passed"));
