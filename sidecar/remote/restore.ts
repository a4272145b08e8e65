// What a sidecar does to its workspace before the workload starts.

import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../core/backoff.ts";
import { workingChanges } from "../../core/checkpoint/diff/working-changes.ts";
import { open } from "../../core/checkpoint/open/open.ts";
import { loadHead } from "../../core/checkpoint/save/baseline.ts";
import { SETTINGS_FILE, writeHead } from "../../core/config/settings.ts";
import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { ancestorsOf } from "../../core/history/ancestry.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { withRepository } from "../../core/oci/repository.ts";
import type { Env, Operation } from "../../core/operation.ts";
import { compareWithRemote, type FetchedCheckpoint, fetchCheckpoint } from "../../core/sync/sync.ts";
import { stagingRoot } from "../../core/workspace/staging.ts";
import { loadWorkspace, realDir, type Workspace } from "../../core/workspace/workspace.ts";
import { type Log, logFailure, noteOnce } from "../log.ts";
import type { SidecarOptions } from "../options.ts";
import { isEmptyDirectory } from "../user.ts";
import { resumeWithoutSettingsFiles } from "../watch/stashed-settings.ts";
import { type Claim, readClaim } from "./claim.ts";
import { repairAfterPowerCut } from "./repair.ts";
import { requireSecrets } from "./secrets.ts";
import { readStanding } from "./standing.ts";

/** A workspace that has its files can start without the registry, so it does not wait for one that is down. */
export const IMPATIENT = { BENTO_REGISTRY_RETRIES: "0", BENTO_REGISTRY_TIMEOUT: "5" };

export interface RestoreOptions {
  dir: string;
  env: Env;
  log: Log;
  options: SidecarOptions;
  signal: AbortSignal;
}

/** What pushing needs to know about earlier runs. */
export interface Inheritance {
  /** Checkpoints that the remote may lack, oldest first and ending with the head. */
  unpushed: string[];
  /** The head named in bento.yaml, when the store lacks it and the remote could not be asked. */
  lostHead?: string | undefined;
  /**
   * "empty": the workspace was, so this is a new sandbox. "continued": its files go on from the remote's newest
   * checkpoint, as far as is known. "apart": they lack it. Absent when nothing was restored or compared.
   */
  beginning?: "empty" | "continued" | "apart" | undefined;
  /** The checkpoint that came from the remote. */
  restored?: string | undefined;
  /** The claim that a new sandbox found on the remote. */
  predecessor?: Claim | undefined;
}

/** Resolves when the workspace is ready, or to undefined if `signal` aborts first. */
export async function restoreWorkspace(context: RestoreOptions): Promise<Inheritance | undefined> {
  const { log, signal } = context;
  for (let failures = 1; !signal.aborted; failures++) {
    try {
      const inherited = await attempt(context);
      await requireSecrets(context, (ref) => restore(context, ref));
      resumeWithoutSettingsFiles(realDir(context.dir), context.env);
      return inherited;
    } catch (error) {
      if (signal.aborted) break;
      if (!(error instanceof BentoError && error.code === "NETWORK")) throw error;
      const retryMs = backoffMs(failures);
      logFailure(log, "error", "Cannot restore yet, and will not start empty", error, { retryMs });
      await sleep(retryMs, undefined, { signal }).catch(() => {});
    }
  }
  return undefined;
}

async function attempt(context: RestoreOptions): Promise<Inheritance> {
  const { dir, env, log } = context;
  const interrupted = loadWorkspace(dir, { env }).record?.opening;
  if (interrupted) await restore(context, interrupted.digest);
  const workspace = loadWorkspace(dir, { env });
  // If the store has gone too, the staging folder is the only sign of a restore that was killed.
  const halfRestored = workspace.settings.head === undefined && existsSync(stagingRoot(workspace.dir));
  if (halfRestored || isEmptyDirectory(dir, [SETTINGS_FILE])) return fillEmpty(context, workspace);

  let behind: string | undefined;
  try {
    const impatient = { ...context, env: { ...IMPATIENT, ...env } };
    await recoverHead(impatient, workspace);
    await repairAfterPowerCut(context);
    const current = loadWorkspace(dir, { env });
    const comparison = await compare(impatient, current);
    if (!comparison || !(await canMoveOn(context, current, comparison))) {
      return { ...inheritance(current, comparison?.ahead), ...(comparison?.behind && { beginning: "apart" }) };
    }
    behind = comparison.digest;
  } catch (error) {
    context.signal.throwIfAborted();
    logFailure(log, "warn", "Starting with the files that are here, without the remote", error);
    const current = loadWorkspace(dir, { env });
    return { ...inheritance(current, Infinity), lostHead: current.head ? undefined : current.settings.head };
  }
  await restore(context, `${context.options.remote}@${behind}`);
  return { unpushed: [], beginning: "continued", restored: behind };
}

async function fillEmpty(context: RestoreOptions, workspace: Workspace): Promise<Inheritance> {
  const { remote, from } = context.options;
  const comparison = await compare(context, workspace);
  const predecessor = remote ? await claimOn(context, remote) : undefined;
  const own = inheritance(workspace, comparison?.ahead);
  const isReplaced =
    remote && comparison?.behind && predecessor && predecessor.id !== readStanding(workspace, remote)?.id;
  if (workspace.head && (!comparison || comparison.ahead > 0) && !isReplaced) {
    await restore(context, workspace.head);
    return own;
  }
  const ref = comparison?.digest ? `${remote}@${comparison.digest}` : from;
  if (ref) await restore(context, ref);
  else context.log.info({}, "There is no checkpoint yet, so the workspace starts empty");
  return { unpushed: own.unpushed, beginning: "empty", restored: comparison?.digest, predecessor };
}

function claimOn(context: RestoreOptions, remote: string): Promise<Claim | undefined> {
  return withBentoErrors(() => withRepository(parseRemote(remote), "pull", operation(context), readClaim)).catch(
    (error) => {
      // A registry can answer 401 for a repository that does not exist yet.
      if (error instanceof BentoError && ["AUTH", "NOT_FOUND"].includes(error.code)) return undefined;
      throw error;
    },
  );
}

type Comparison = Awaited<ReturnType<typeof compareWithRemote>>;

async function compare(context: RestoreOptions, { store, id, head }: Workspace): Promise<Comparison | undefined> {
  const { remote } = context.options;
  return remote
    ? compareWithRemote({ ...operation(context), store, workspaceId: id, remote, head, willPush: true })
    : undefined;
}

/** Whether the remote has moved on from the head, and no file here has. */
async function canMoveOn(context: RestoreOptions, workspace: Workspace, remote: Comparison): Promise<boolean> {
  if (remote.behind === 0) return false;
  const head = remote.ahead === 0 ? loadHead(workspace, {}) : undefined;
  if (head && (await workingChanges(workspace, head, operation(context))).changes.length === 0) return true;
  context.log.warn(
    { remote: remote.digest },
    "The workspace has work that the remote's newest checkpoint lacks, so its files stay as they are",
  );
  return false;
}

/** Files on a volume can outlive their store. Without its head, the next save would begin another history. */
async function recoverHead(context: RestoreOptions, { dir, store, id, head, settings }: Workspace): Promise<void> {
  const { remote } = context.options;
  if (head !== undefined || settings.head === undefined || remote === undefined) return;
  const fetch = (reference: string, options: object = {}): Promise<FetchedCheckpoint | undefined> =>
    fetchCheckpoint(store, reference, { ...operation(context), ...options }).catch((error) => {
      if (error instanceof BentoError && error.code === "NOT_FOUND") return undefined;
      throw error;
    });
  if (await fetch(`${remote}@${settings.head}`)) return;
  // The head was never pushed. It came after the remote's newest, unless that was saved later, elsewhere.
  const newest = await fetch(remote, { shards: () => false });
  const headWritten = statSync(join(dir, SETTINGS_FILE)).mtimeMs;
  if (newest?.workspaceId !== id || !(Date.parse(newest.label.created ?? "") <= headWritten)) return;
  if (await fetch(`${remote}@${newest.digest}`)) writeHead(dir, id, newest.digest);
}

function inheritance({ store, id, head }: Workspace, ahead = 0): Inheritance {
  const unpushed = head ? [head, ...ancestorsOf(store, id, head)].slice(0, ahead).reverse() : [];
  return { unpushed, beginning: "continued" };
}

async function restore(context: RestoreOptions, ref: string): Promise<void> {
  const { dir, log, options } = context;
  const { trust, allowExternal } = options;
  const result = await open({ ...operation(context), dir, ref, trust, allowExternal });
  const { tag, digest, added, resume } = result;
  log.info({ tag, digest, added: added.length, resume }, `Restored ${tag ?? digest}`);
  const warn = (items: string[], message: string): void => {
    if (items.length > 0) log.warn({ items: items.slice(0, 100) }, message);
  };
  warn(result.withheldSettings, "Some restored settings stay inactive without --trust");
  warn(result.withheldFiles, "Some files outside the workspace are not restored without --allow-external");
  warn(
    result.missingSecrets,
    "Some files lack their secrets, which need BENTO_SECRET_KEY when they are pushed and now",
  );
  for (const advice of result.advice) log.warn({}, advice);
}

function operation({ env, signal, log }: RestoreOptions): Operation {
  return { env, signal, onNote: noteOnce(log) };
}
