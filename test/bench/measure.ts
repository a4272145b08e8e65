import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { builds } from "../support/builds.ts";

export interface Sample {
  ms: number;
  peakMb: number;
  stdout: string;
  stderr: string;
  /** In milliseconds since 1970. */
  startedAt: number;
}

export interface Row {
  work: string;
  unit: "µs" | "MB/s" | "ms" | "KB" | "MB" | "%" | "shards";
  /** By build. */
  ours: Record<string, number>;
  peer?: [name: string, value: number];
  /** The most that the binary's figure may be: a ratio where there is a peer. */
  target?: number;
}

export interface Bench {
  root: string;
  app: string;
  runs: number;
  builds: string[];
  env: Record<string, string>;
  goBento: string | undefined;
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function fresh(path: string): string {
  rmSync(path, { recursive: true, force: true });
  mkdirSync(path, { recursive: true });
  return path;
}

export function sizeKb(path: string): number {
  return Number.parseInt(execFileSync("du", ["-sb", path]).toString(), 10) / 1000;
}

/** Times a command, with what earlier ones wrote flushed first. */
export function run(
  bench: Bench,
  command: string[] | string,
  env: Record<string, string> = {},
  cwd = bench.app,
): Sample {
  const argv = typeof command === "string" ? ["bash", "-o", "pipefail", "-c", command] : command;
  const usage = join(bench.root, "usage");
  execFileSync("sync");
  const [started, startedAt] = [performance.now(), Date.now()];
  const options = { cwd, env: { ...bench.env, ...env }, encoding: "utf8" as const, maxBuffer: 1 << 30 };
  const result = spawnSync("/usr/bin/time", ["-f", "%M", "-o", usage, ...argv], options);
  const ms = performance.now() - started;
  if (result.status !== 0) throw new Error(`${argv.join(" ")} failed: ${result.error ?? result.stderr}`);
  return {
    ms,
    peakMb: (Number(readFileSync(usage, "utf8")) * 1024) / 1e6,
    stdout: result.stdout,
    stderr: result.stderr,
    startedAt,
  };
}

export function storeOf(bench: Bench, build: string): string {
  return join(bench.root, `store-${build}`);
}

export function bento(bench: Bench, build: string, args: string[], cwd?: string): Sample {
  return run(bench, [...builds[build], ...args], { BENTO_STORE: storeOf(bench, build) }, cwd);
}

/** Runs the contenders in turn, round after round, so that drift hits all alike. Gives each one's medians. */
export function race(runs: number, contenders: Record<string, () => Sample>): Record<string, Sample> {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, [] as Sample[]]));
  for (let round = 0; round < runs; round++) {
    for (const [name, contender] of Object.entries(contenders)) samples[name].push(contender());
  }
  return Object.fromEntries(
    Object.entries(samples).map(([name, all]) => [
      name,
      {
        ...all[0],
        ms: median(all.map(({ ms }) => ms)),
        peakMb: Math.max(...all.map(({ peakMb }) => peakMb)),
      },
    ]),
  );
}

export function perBuild<T>(bench: Bench, value: (build: string) => T): Record<string, T> {
  return Object.fromEntries(bench.builds.map((build) => [build, value(build)]));
}

export function formatRow({ work, unit, ours, peer, target }: Row): string {
  const show = (value?: number) =>
    value === undefined ? "" : `${value.toFixed(value < 10 && unit === "%" ? 1 : 0)} ${unit}`;
  const ratio = peer && ours.binary / peer[1];
  const verdict =
    target === undefined
      ? ""
      : `${peer ? `${target} ×` : show(target)}: ${(ratio ?? ours.binary) <= target ? "met" : "MISSED"}`;
  const cells = [
    work,
    show(ours.binary),
    show(ours.node),
    peer ? `${peer[0]}, ${show(peer[1])}` : "",
    ratio?.toFixed(2) ?? "",
    verdict,
  ];
  return `| ${cells.join(" | ")} |`;
}
