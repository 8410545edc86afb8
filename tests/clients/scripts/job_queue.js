// BullMQ, with a producer and a worker on each replica. Every job whose `add` succeeded must be run.
// Arguments: the file whose existence ends the adding, then the replicas' addresses.
const { existsSync } = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");

const [stopFile, ...addresses] = process.argv.slice(2);
const NAME = "{jobs}";
const accepted = new Set();
const runs = new Map();
let added = 0;
let errors = 0;

function connection(address) {
  const [host, port] = address.split(":");
  return { host, port: Number(port), retryStrategy: () => 100 };
}

function startWorker(address) {
  const run = async (job) => {
    await sleep(5);
    runs.set(job.data.number, (runs.get(job.data.number) ?? 0) + 1);
  };
  // A job whose worker lost its replica is taken up again once its lock has expired.
  const options = { concurrency: 4, lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 100, runRetryDelay: 200 };
  new Worker(NAME, run, { connection: connection(address), ...options }).on("error", () => errors++);
}

async function produce(address) {
  const queue = new Queue(NAME, { connection: connection(address) }).on("error", () => errors++);
  while (!existsSync(stopFile)) {
    const number = added++;
    const options = [{}, { delay: 50 }, { priority: 2 }][number % 3];
    await queue.add("job", { number }, options).then(() => accepted.add(number), () => errors++);
    if (accepted.size === 20) console.log("working");
    await sleep(10);
  }
}

async function main() {
  addresses.forEach(startWorker);
  await Promise.all(addresses.map(produce));
  const lost = () => [...accepted].filter((number) => !runs.has(number));
  for (const deadline = Date.now() + 60_000; lost().length > 0 && Date.now() < deadline; ) await sleep(100);
  const repeated = [...runs.values()].filter((count) => count > 1).length;
  console.log(`${accepted.size} jobs accepted, ${repeated} run again, ${errors} errors; lost: [${lost()}]`);
  const hasPassed = lost().length === 0 && accepted.size >= 100 && errors > 0;
  if (hasPassed) console.log("passed");
  process.exit(hasPassed ? 0 : 1);
}

main();
