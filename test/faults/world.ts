// What the fault tests share: a workspace that changes at random, and a ledger of every save that was reported.
// BENTO_FAULT_ROUNDS sets the rounds per fault, and BENTO_FAULT_SEED the edits and the moments of failure.
import { execFileSync } from "node:child_process";
import { createCipheriv, createHash } from "node:crypto";
import { existsSync, rmSync, watch } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { removeTree, scratch } from "../support/scratch.ts";
import { snapshot, writeTree } from "../support/tree.ts";

export const ROUNDS = Number(process.env.BENTO_FAULT_ROUNDS ?? 2);
export const SEED = process.env.BENTO_FAULT_SEED ?? "1";
/** Long runs start afresh this often, so that checking every checkpoint stays affordable. */
const ROUNDS_PER_WORLD = 10;

export type Machine = ReturnType<typeof scratch>;
export type World = ReturnType<typeof createWorld>;

export function randomSource(seed: string) {
  const stream = createCipheriv("aes-256-ctr", createHash("sha256").update(seed).digest(), Buffer.alloc(16));
  const bytes = (size: number): Buffer => stream.update(Buffer.alloc(size));
  const below = (limit: number): number => Math.floor((bytes(4).readUInt32BE() / 2 ** 32) * limit);
  return { bytes, below, pick: <T>(items: T[]): T => items[below(items.length)] };
}

/** Defines a test that runs `round` as often as was asked for. */
export function faultTest(
  name: string,
  round: (world: World) => Promise<void>,
  setUp: (seed: string) => World = createWorld,
): void {
  for (let first = 0; first < ROUNDS; first += ROUNDS_PER_WORLD) {
    test(`${name} (seed ${SEED}, from round ${first})`, { timeout: 900_000 }, async () => {
      const world = setUp(`${SEED} ${name} ${first}`);
      await world.save();
      for (let done = first; done < Math.min(ROUNDS, first + ROUNDS_PER_WORLD); done++) await round(world);
      await world.expectAllOpen();
      expect(leftovers(world.machine.root)).toEqual([]);
      const { killed, finished } = world.kills;
      if (process.env.BENTO_FAULT_ROUNDS && killed + finished > 0) {
        process.stderr.write(`${name}: ${killed} killed, ${finished} finished first\n`);
      }
    });
  }
}

/** The paths at which two snapshots differ, which reads better in a failure than both snapshots. */
export function differences(actual: object, expected: object): string[] {
  const paths = new Set([...Object.keys(actual), ...Object.keys(expected)]);
  return [...paths].flatMap((path) =>
    actual[path] === expected[path] ? [] : `${path}: ${actual[path]}, not ${expected[path]}`,
  );
}

export function expectFiles(dir: string, expected: object): void {
  expect(differences(snapshot(dir), expected).slice(0, 10)).toEqual([]);
}

export function leftovers(root: string): string[] {
  const patterns = ["-name", ".bento-tmp-*", "-o", "-path", "*/.tmp/*", "-o", "-path", "*/.bento/tmp/*"];
  return execFileSync("find", [root, ...patterns], { encoding: "utf8" })
    .split("\n")
    .filter(Boolean);
}

export function createWorld(seed: string, machine: Machine = scratch(), cwd = machine.dir("app")) {
  const random = randomSource(seed);
  const saved = new Map<string, object>();
  const kills = { killed: 0, finished: 0 };
  const durations = new Map<string, number>();
  let log = Buffer.alloc(0);
  const text = (): string => `line ${random.below(1e6)}\n`.repeat(1 + random.below(200));
  const somePath = (): string =>
    `${random.pick(["src", "docs", "node_modules/p"])}/${random.below(8)}/${random.below(30)}`;

  function edit(count = 40): void {
    for (let done = 0; done < count; done++) {
      const path = somePath();
      rmSync(join(cwd, path), { recursive: true, force: true });
      const mode = random.pick([0o644, 0o755, 0o600]);
      const change = [{}, { [path]: { link: "../0" } }, { [`${path}/inner`]: text() }][random.below(10)];
      writeTree(cwd, change ?? { [path]: { content: text(), mode } });
    }
    writeTree(cwd, { [`assets/${random.below(3)}.bin`]: random.bytes(500_000 + random.below(2_000_000)) });
    // It changes little, so it is stored as a recipe. It also loses its start, so gc has sources to compact.
    log = Buffer.concat([log.subarray(random.pick([0, 0, 900_000])), random.bytes(1_500_000)]).subarray(0, 1_500_000);
    random.bytes(8).copy(log, random.below(log.length - 8));
    writeTree(cwd, { "assets/log": log });
  }

  /** Runs a command that must succeed, and learns how long it takes. */
  async function run(args: string[], on = machine, dir = cwd) {
    const started = performance.now();
    const result = await on.json(args, { cwd: dir });
    // A command that finds its work done is quick, so the estimate falls only slowly.
    durations.set(args[0], Math.max(performance.now() - started, 0.9 * (durations.get(args[0]) ?? 0)));
    return result;
  }

  async function expectOpens(ref: string, expected: object, on = machine, from = cwd): Promise<void> {
    const target = join(on.root, "check");
    await run(["open", ref, target], on, from);
    expectFiles(target, expected);
    removeTree(target);
  }

  writeTree(cwd, { "package.json": "{}" });
  edit(300);
  return {
    machine,
    cwd,
    random,
    saved,
    kills,
    edit,
    run,
    expectOpens,
    /** Saves, and enters the checkpoint in the ledger. */
    async save(...args: string[]): Promise<string> {
      const files = snapshot(cwd);
      const { digest } = await run(["save", ...args]);
      // A save that finds nothing new must name a checkpoint of these very files.
      expect(differences(files, saved.get(digest) ?? files)).toEqual([]);
      saved.set(digest, files);
      return digest;
    },
    /**
     * Starts a command and sends it SIGKILL: after a random time, or at a random one of its changes to files, which
     * hits short critical stretches that a timer would miss. It may finish first.
     */
    async kill(args: string[], on = machine, dir = cwd) {
      const { child, done } = on.start(["--json", ...args], { cwd: dir });
      const end = (): boolean => child.kill("SIGKILL");
      const byTime = random.below(2) === 0;
      const expectedMs = durations.get(args[0]) ?? durations.get("save") ?? 0;
      const delayMs = (expectedMs * (100 + random.below(750))) / 1000;
      let changesLeft = 1 + random.below(2 ** (1 + random.below(5)));
      const folders = [".tmp", "blobs/sha256", ".directories", ".packs", ".recipes"].map((name) =>
        join(on.store, name),
      );
      const watchers = (args[0] === "open" ? [join(dir, "src/0"), join(dir, "docs/7"), folders[2]] : folders)
        .filter((folder) => !byTime && existsSync(folder))
        .map((folder) => watch(folder, () => --changesLeft === 0 && end()).on("error", () => {}));
      const timer = watchers.length === 0 ? setTimeout(end, delayMs) : undefined;
      const result = await done;
      for (const watcher of watchers) watcher.close();
      clearTimeout(timer);
      if (!result.signal) expect(result.code, result.stderr).toBe(0);
      kills[result.signal ? "killed" : "finished"]++;
      return result;
    },
    async expectAllOpen(): Promise<void> {
      for (const [digest, files] of saved) await expectOpens(digest, files);
      await run(["verify"]);
    },
  };
}
