// Journeys across providers, told only through the command line, so that they also run against the real services.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { chmodSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import type { scratch } from "./scratch.ts";

export type Machine = ReturnType<typeof scratch>;

/** One provider, as a journey uses it. */
export interface Stop {
  /** An address without its name, such as `fly://agents/`, or a folder and a slash. */
  prefix: string;
  /** What a new sandbox needs. */
  flags: string[];
}

/** Adds a numbered line to `log` many times a second, and carries on from wherever it finds the file. */
export const WRITER = ["sh", "-c", 'while :; do echo "$(wc -l < log) $(uname -n)" >> log; sleep 0.02; done'];

const FINGERPRINT = `
find . -type f ! -name bento.yaml ! -name log -exec sha256sum {} + | LC_ALL=C sort
find . -mindepth 1 ! -name bento.yaml ! -name log -exec stat -c '%n %A' {} + | LC_ALL=C sort
readlink link`;

const isDirectory = (address: string): boolean => address.startsWith("/");

export function smallWorkspace(dir: string): string {
  for (const folder of ["src", "empty", "node_modules/left-pad"]) mkdirSync(join(dir, folder), { recursive: true });
  writeFileSync(join(dir, "package.json"), "{}\n");
  writeFileSync(join(dir, "node_modules/left-pad/index.js"), "module.exports = 1;\n");
  writeFileSync(join(dir, "src/it's binary"), randomBytes(300_000));
  writeFileSync(join(dir, "run.sh"), "#!/bin/sh\n");
  chmodSync(join(dir, "run.sh"), 0o750);
  symlinkSync("run.sh", join(dir, "link"));
  // A credential file, which travels sealed.
  writeFileSync(join(dir, ".env"), `PASSWORD=${randomBytes(12).toString("hex")}\n`, { mode: 0o600 });
  writeFileSync(join(dir, "log"), "");
  return dir;
}

/** Runs a script in the workspace at an address. */
export async function shellAt(machine: Machine, address: string, script: string): Promise<string> {
  if (isDirectory(address)) return execFileSync("sh", ["-ec", script], { cwd: address, encoding: "utf8" });
  return (await machine.json(["sandbox", "exec", address, "--", "sh", "-ec", script])).stdout;
}

export function fingerprintAt(machine: Machine, address: string): Promise<string> {
  return shellAt(machine, address, FINGERPRINT);
}

function routeFor(source: string, target: string, via: string): string[] {
  return [source, target].some((address) => address.startsWith("fly://")) ? ["--via", via] : [];
}

/** Carries a workspace with a writing workload through `stops`, and back to a directory. */
export async function tour(machine: Machine, stops: Stop[], name: string, via: string): Promise<void> {
  const home = smallWorkspace(machine.dir(`${name}-start`));
  const back = join(machine.root, `${name}-back`);
  const leftBehind: string[] = [];
  let source = home;
  for (const { prefix, flags } of [...stops, { prefix: "", flags: [] }]) {
    const target = prefix ? prefix + name : back;
    // Only the first hop names the workload. The others must inherit it.
    const command = source === home ? ["--", ...WRITER] : [];
    await machine.json(["migrate", source, target, ...flags, ...routeFor(source, target, via), ...command]);
    const left = await shellAt(machine, source, "cat log");
    leftBehind.push(left);
    if (prefix) await expect.poll(() => shellAt(machine, target, "cat log"), { timeout: 60_000 }).not.toBe(left);
    source = target;
  }

  expect(await fingerprintAt(machine, back)).toBe(await fingerprintAt(machine, home));
  const log = await shellAt(machine, back, "cat log");
  // What a source kept is all that its workload ever completed, and all of it has to be here.
  for (const left of leftBehind) expect(log.slice(0, left.length)).toBe(left);
  expect(log).toBe(leftBehind.at(-1));
  const lines = log.trimEnd().split("\n");
  expect(lines.map((line) => Number.parseInt(line, 10))).toEqual(lines.map((_, index) => index));
  expect(new Set(lines.map((line) => line.split(" ")[1])).size).toBe(stops.length);
  for (const [index, { prefix }] of stops.entries()) {
    expect(await shellAt(machine, prefix + name, "cat log"), "a source wrote on").toBe(leftBehind[index + 1]);
  }
}

/** Every ordered pair of `kinds`, each starting where the last one ended. It starts and ends at the first kind. */
export function everyPair<T>(kinds: T[]): [T, T][] {
  const walk = kinds.flatMap((first, index) => [first, ...kinds.slice(index + 1).flatMap((other) => [first, other])]);
  return walk.map((kind, index) => [kind, walk[(index + 1) % walk.length]]);
}

/** A workspace that moves on with each `hop`, and is changed before each. Every provider has two places for it. */
export function traveller(name: string, via: string) {
  const EDITED = "=== edited";
  const reports: { source: string; target: string }[] = [];
  let at: string | undefined;
  let expected = "";

  /** One command both reads what has arrived and makes the next change, since each is a run of bento. */
  async function readAndEdit(machine: Machine, address: string): Promise<string> {
    const edit = `rm -f hop-*; head -c 5000 /dev/urandom > hop-${reports.length}; echo ${reports.length} >> run.sh`;
    const output = await shellAt(machine, address, `${FINGERPRINT}; printf '${EDITED}'; ${edit}${FINGERPRINT}`);
    const [found, edited] = output.split(EDITED);
    expected = edited;
    return found;
  }

  async function hop(machine: Machine, from: Stop, to: Stop): Promise<void> {
    if (at && !at.startsWith(from.prefix)) throw new Error("An earlier hop failed");
    if (!at) {
      at = smallWorkspace(`${from.prefix}${name}-a`);
      await readAndEdit(machine, at);
    }
    const target = `${to.prefix}${name}-${at === `${to.prefix}${name}-a` ? "b" : "a"}`;
    const sent = expected;
    reports.push(await machine.json(["migrate", at, target, ...to.flags, ...routeFor(at, target, via)]));
    at = target;
    expect(await readAndEdit(machine, target)).toBe(sent);
  }
  return { hop, reports };
}
