// Starting the target's sidecar and workload, and taking that back.

import { readFileSync, rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { SIDECAR_LINE } from "../../core/log.ts";
import { operationOf } from "../../core/operation.ts";
import { connectSidecar } from "../../sidecar/client.ts";
import { writePrompt } from "../../sidecar/workload/agent.ts";
import {
  hasFinished,
  type LaunchRecord,
  markReleased,
  readLaunchRecord,
  runtimeFile,
} from "../../sidecar/workload/launch-record.ts";
import { retireSidecar, startSidecar } from "../../sidecar/workload.ts";
import { type LaunchRequest, LEASE_MS, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

const SETTLE_POLL_MS = 50;
const MAX_OUTPUT_LENGTH = 2000;

export async function launch(side: OwnSide, request: LaunchRequest): Promise<void> {
  await keepReplacedLaunch(side);
  writePrompt(side.dir, side.env, request.prompt);
  const sidecarEnv = { ...request.launch.sidecarEnv, BENTO_STORE: workspaceOf(side).store.root };
  const sidecar = await start(side, { launch: { ...request.launch, sidecarEnv } });
  // A checkpoint pushed from here would diverge from the source's next, if the migration is rolled back.
  if (request.provisional) await sidecar?.freeze(LEASE_MS);
  else rmSync(replacedFile(side), { force: true });
}

async function start(side: OwnSide, record: Pick<LaunchRecord, "launch" | "exitCode">): Promise<OwnSide["sidecar"]> {
  // The key and the approvals reach the sidecar through the launch, which keeps them from the workload.
  const { BENTO_SECRET_KEY: _key, BENTO_APPROVALS: _approvals, BENTO_AGENT: _agent, ...env } = side.env;
  await startSidecar({ ...operationOf(side), env, dir: side.dir, launch: record.launch, exitCode: record.exitCode });
  return connectSidecar(side.dir, env);
}

function replacedFile({ dir, env }: OwnSide): string {
  return runtimeFile(dir, env, "replaced.json");
}

async function keepReplacedLaunch(side: OwnSide): Promise<void> {
  const record = side.sidecar && readLaunchRecord(side.dir, side.env);
  if (!record || record.released) return rmSync(replacedFile(side), { force: true });
  // A sidecar of an older build does not record its workload's exit.
  const exited = (await side.sidecar?.status(side))?.workload?.exitCode;
  const exitCode = hasFinished(exited) ? exited : record.exitCode;
  writeFileAtomic(replacedFile(side), JSON.stringify({ ...record, exitCode }), { mode: 0o600, durable: false });
}

/** Starts again what ran here before a launch that has been taken back. */
export async function restartReplacedLaunch(side: OwnSide): Promise<void> {
  const replaced = readIfPresent(replacedFile(side));
  rmSync(replacedFile(side), { force: true });
  writePrompt(side.dir, side.env, undefined);
  if (replaced) await start(side, JSON.parse(replaced.toString()));
}

export async function settle(side: OwnSide, { ms }: Requests["settle"]): Promise<Replies["settle"]> {
  await side.sidecar?.freeze(ms + LEASE_MS, side);
  for (const limit = performance.now() + ms; ; await sleep(SETTLE_POLL_MS, undefined, { signal: side.signal })) {
    const workload = (await side.sidecar?.status().catch(() => undefined))?.workload;
    if (!workload) throw new BentoError("PROVIDER", `The sidecar ended as it started. ${lastOutput(side)}`.trim());
    if (workload.exitCode !== undefined) return { exit: { exitCode: workload.exitCode, output: lastOutput(side) } };
    if (performance.now() >= limit) return {};
  }
}

/** The workload shares the sidecar's log. */
function lastOutput({ dir, env }: OwnSide): string {
  const lines = readFileSync(runtimeFile(dir, env, "log"), "utf8").replace(SIDECAR_LINE, "");
  return lines.trim().slice(-MAX_OUTPUT_LENGTH);
}

export async function confirm(side: OwnSide): Promise<void> {
  rmSync(replacedFile(side), { force: true });
  await side.sidecar?.thaw(side);
}

export async function withdraw(side: OwnSide): Promise<void> {
  await retireSidecar({ ...side, endWorkload: true });
  markReleased(side.dir, side.env);
}
