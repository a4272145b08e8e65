// What pushes send, to a real registry.
import { spawn } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { builds } from "../support/builds.ts";
import { type Bench, bento, fresh, type Row, storeOf } from "./measure.ts";
import { editOneFile, installSmallPackage } from "./workspace.ts";

/** Starts a sidecar, and has it save and push after each change. Gives the KB of those pushes, and then kills it. */
export async function pushedBySidecar(bench: Bench, remote: string, changes: number, change: () => void) {
  const env = { ...bench.env, BENTO_STORE: storeOf(bench, "binary") };
  const [program, ...args] = [...builds.binary, "sidecar", "--remote", remote, "--debounce", "600"];
  const child = spawn(program, args, { cwd: bench.app, env, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (text) => (log += text));
  const pushes = () => [...log.matchAll(/bytesSent\D+(\d+)/g)].map(([, bytes]) => Number(bytes) / 1000);
  try {
    for (let done = 0; done <= changes; done++) {
      if (done > 0) change();
      if (done > 0) bento(bench, "binary", ["save"]);
      while (pushes().length <= done) {
        if (child.exitCode !== null) throw new Error(`The sidecar exited:\n${log}`);
        await sleep(100);
      }
    }
  } finally {
    child.kill("SIGKILL");
  }
  return pushes().slice(1);
}

export async function* pushes(bench: Bench, registry: string, label = ""): AsyncGenerator<Row> {
  const remote = `${registry}/bench/pushes-${Date.now()}`;
  const sentKb = (): number => {
    bento(bench, "binary", ["save"]);
    return JSON.parse(bento(bench, "binary", ["push", remote, "--json"]).stdout).bytesSent / 1000;
  };
  const edit = () => editOneFile(bench.app);
  const editRow = (who: string, kb: number[]): Row => {
    const work = `Pushed after one edit${label}, by ${who} (most of ${kb.length})`;
    return { work, unit: "KB", ours: { binary: Math.max(...kb) }, target: 128 };
  };
  fresh(storeOf(bench, "binary"));
  const first = sentKb();
  const perEdit = Array.from({ length: 5 }, () => {
    edit();
    return sentKb();
  });
  yield editRow("`bento push`", perEdit);
  installSmallPackage(bench.app);
  yield {
    work: `Pushed after installing a small package${label}`,
    unit: "KB",
    ours: { binary: sentKb() },
    peer: ["our first push", first],
    target: 0.1,
  };
  edit();
  yield editRow("a sidecar", await pushedBySidecar(bench, remote, 5, edit));
}
