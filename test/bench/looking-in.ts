// Runs under Bun, whose pseudo-terminals stand where a person's terminal would.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { builds } from "../support/builds.ts";
import { fillBusybox, importImage } from "../support/services/images.ts";
import { type Bench, bento, fresh, median, type Row, run } from "./measure.ts";

const KEYSTROKES = 300;
const FORWARDED_MB = 500;
const ECHO = "stty raw -echo; exec cat";

/** The median time from a keystroke until a program in the container has echoed it. */
async function echoMs(bench: Bench, command: string[]): Promise<number> {
  let onOutput = () => {};
  const child = Bun.spawn(command, { env: bench.env, terminal: { data: () => onOutput() } });
  await sleep(3_000);
  const times = [];
  for (let count = 0; count < KEYSTROKES; count++) {
    const started = performance.now();
    await new Promise<void>((resolve) => {
      onOutput = resolve;
      child.terminal.write("x");
    });
    times.push(performance.now() - started);
    await sleep(5);
  }
  child.kill("SIGKILL");
  return median(times);
}

async function forwardedMbPerSecond(bench: Bench, build: string, address: string): Promise<number> {
  const [program, ...prefix] = builds[build];
  const forward = spawn(program, [...prefix, "--json", "sandbox", "forward", address, "0:4000"], { env: bench.env });
  const { hostPort } = JSON.parse((await once(forward.stdout, "data"))[0]).ports[0];
  const rates = [];
  for (let round = 0; round < bench.runs; round++) {
    const started = performance.now();
    let bytes = 0;
    for await (const chunk of connect(hostPort, "127.0.0.1")) bytes += chunk.length;
    if (bytes !== FORWARDED_MB * 1e6) throw new Error(`${bytes} bytes arrived`);
    rates.push(FORWARDED_MB / ((performance.now() - started) / 1000));
  }
  forward.kill();
  return median(rates);
}

export async function* lookingIn(bench: Bench): AsyncGenerator<Row> {
  const image = importImage("bento-bench/busybox:latest", fillBusybox, bench.env, join(bench.root, "image.lock"));
  const name = `bench-${process.pid}-terminal`;
  const address = `docker://${name}`;
  const workload = `nc -ll -p 4000 -e dd if=/dev/zero bs=1000000 count=${FORWARDED_MB} & ${ECHO}`;
  try {
    const empty = fresh(join(bench.root, "empty"));
    bento(bench, "binary", ["migrate", empty, address, "--image", image, "-t", "--", "sh", "-c", workload]);
    const [echo, rate] = [{}, {}];
    for (const build of bench.builds) {
      echo[build] = 1000 * (await echoMs(bench, [...builds[build], "sandbox", "attach", address]));
      rate[build] = await forwardedMbPerSecond(bench, build, address);
    }
    const direct = 1000 * (await echoMs(bench, ["docker", "exec", "-it", name, "sh", "-c", ECHO]));
    yield {
      work: "Keystroke echo through `sandbox attach`",
      unit: "µs",
      ours: echo,
      peer: ["`docker exec -it`", direct],
    };
    yield { work: "Download through `sandbox forward`", unit: "MB/s", ours: rate };
  } finally {
    run(bench, `docker rm --force --volumes ${name}`);
  }
}
