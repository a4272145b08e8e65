// A 100 MB SQLite database that is being written to, under a migration and under a sidecar.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { builds } from "../support/builds.ts";
import { fillDebian, importImage } from "../support/services/images.ts";
import { makeDatabase } from "./changes.ts";
import { type Bench, bento, fresh, type Row, run } from "./measure.ts";
import { pushedBySidecar } from "./pushes.ts";

const INSERT = "insert into t values (hex(randomblob(500)))";
const WRITER = ["sh", "-c", `while :; do sqlite3 -cmd '.timeout 5000' app.db "${INSERT}"; sleep 0.1; done`];
const LINK_PORT = "5020";

function fillWithSqlite(root: string): void {
  fillDebian(root);
  const script = `p=$(command -v sqlite3); cp -L --parents $p $(ldd $p | grep -o '/[^ ]*') "$1"`;
  execFileSync("sh", ["-c", script, "sh", root]);
}

/** Only in the benchmark's own network namespace. Returns a function that ends it. */
async function startLink(from: string, to: string): Promise<() => void> {
  const script = fileURLToPath(new URL("link.ts", import.meta.url));
  const link = spawn(process.execPath, [script, from, to], { stdio: ["ignore", "pipe", "inherit"] });
  await once(link.stdout, "data");
  return () => link.kill();
}

/** One migration from container to container. With `slow`, the route's way is a 20 Mbit/s link with 40 ms of delay. */
export async function* busyMigration(
  bench: Bench,
  registry: string,
  route: "relay" | "registry",
  slow: boolean,
): AsyncGenerator<Row> {
  const image = importImage("bento-bench/sqlite:latest", fillWithSqlite, bench.env, join(bench.root, "image.lock"));
  const name = `bench-${process.pid}-${route}-${slow}`;
  const [one, two] = [`${name}-one`, `${name}-two`];
  const [host, port] = registry.split(":");
  const socket = join(bench.root, `${name}.sock`);
  makeDatabase(bench.app, 100);
  const ends = route === "relay" ? [socket, bench.env.DOCKER_HOST.slice("unix://".length)] : [LINK_PORT, port];
  const endLink = slow ? await startLink(ends[0], ends[1]) : undefined;
  try {
    bento(bench, "binary", ["migrate", bench.app, `docker://${one}`, "--image", image, "--", ...WRITER]);
    const via = route === "registry" ? ["--via", `${host}:${slow ? LINK_PORT : port}/${name}`] : [];
    const env = slow && route === "relay" ? { ...bench.env, DOCKER_HOST: `unix://${socket}` } : bench.env;
    const args = ["migrate", `docker://${one}`, `docker://${two}`, ...via, "--json"];
    const { bytesSent, pauseMs } = JSON.parse(bento({ ...bench, env }, "binary", args).stdout);
    const work = `A busy 100 MB database by ${route}${slow ? ", at 20 Mbit/s" : ""}`;
    const peer: Row["peer"] = ["the file, compressed once", compressedMb(bench)];
    yield { work: `${work}: sent`, unit: "MB", ours: { binary: bytesSent / 1e6 }, peer, target: 1.1 };
    yield { work: `${work}: pause`, unit: "ms", ours: { binary: pauseMs }, target: 1500 };
  } finally {
    run(bench, `docker rm --force --volumes ${one} ${two} 2>/dev/null || true`);
    endLink?.();
  }
}

function compressedMb(bench: Bench): number {
  const env = { BENTO_STORE: fresh(join(bench.root, "once")) };
  return JSON.parse(run(bench, [...builds.binary, "save", "--json"], env).stdout).bytesAdded / 1e6;
}

/** Eight rows, each saved and pushed. Then the sidecar is killed, and its work is opened from the registry. */
export async function* sidecarRows(bench: Bench, registry: string): AsyncGenerator<Row> {
  makeDatabase(bench.app, 100);
  const remote = `${registry}/bench/rows-${process.pid}`;
  const pushes = await pushedBySidecar(bench, remote, 8, () => run(bench, ["sqlite3", "app.db", INSERT]));
  const out = fresh(join(bench.root, "replacement"));
  run(bench, [...builds.binary, "open", remote, out], { BENTO_STORE: fresh(join(bench.root, "once")) }, out);
  run(bench, ["cmp", join(bench.app, "app.db"), join(out, "app.db")]);
  const kb = pushes.reduce((sum, one) => sum + one, 0);
  yield { work: "A sidecar's pushes for eight rows of that database", unit: "KB", ours: { binary: kb }, target: 5000 };
}
