// A provider that keeps a launch gives it to each replacement of the sandbox, which has no launch record. So that a
// workload which has finished does not run again there, that is noted wherever the work is kept: the store and the remote.
import { setTimeout as sleep } from "node:timers/promises";
import * as z from "zod/mini";
import { backoffMs } from "../../core/backoff.ts";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { putBytes, tagArtifact } from "../../core/oci/artifact.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { type Repository, withRepository } from "../../core/oci/repository.ts";
import { parseManifest } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import type { Checkpointer } from "../checkpointer.ts";
import { type Log, logFailure } from "../log.ts";
import { DEFAULT_MESSAGE, type SidecarOptions } from "../options.ts";
import { IMPATIENT } from "../remote/restore.ts";

const TAG = "bento-finished";
const ARTIFACT_TYPE = "application/vnd.bento.finished.v1";
const ANNOTATION = "dev.bento.finished";
const THAW_POLL_MS = 200;

const noteSchema = z.object({ launch: z.string(), exitCode: z.int() });

/** `env` has `BENTO_LAUNCH_ID` if the provider keeps the launch. */
interface Context {
  dir: string;
  env: Env;
  log: Log;
  options: SidecarOptions;
  signal: AbortSignal;
}

function noteFile({ dir, env }: Context): string {
  return loadWorkspace(dir, { env }).store.statePath("finished", "workload.json");
}

function exitCodeIn(text: string | undefined, { env }: Context): number | undefined {
  const note = text === undefined ? undefined : noteSchema.parse(JSON.parse(text));
  return note?.launch === env.BENTO_LAUNCH_ID ? note?.exitCode : undefined;
}

/** The status with which this launch's workload finished in an earlier sandbox, if that is known. */
export async function finishedEarlier(context: Context): Promise<number | undefined> {
  const { env, log, options, signal } = context;
  if (!env.BENTO_LAUNCH_ID) return undefined;
  const readRemote = async (repository: Repository): Promise<number | undefined> => {
    const raw = await repository.getManifest(TAG);
    return exitCodeIn(raw && parseManifest(raw.bytes, TAG).layers[0]?.annotations?.[ANNOTATION], context);
  };
  try {
    const operation = { env: { ...IMPATIENT, ...env }, signal };
    const exitCode =
      exitCodeIn(readIfPresent(noteFile(context))?.toString(), context) ??
      (options.remote ? await withRepository(parseRemote(options.remote), "pull", operation, readRemote) : undefined);
    if (exitCode !== undefined) log.info({ exitCode }, "The workload has finished before, so it is not started");
    return exitCode;
  } catch (error) {
    logFailure(log, "warn", "Could not tell whether the workload has finished before, so it is started", error);
    return undefined;
  }
}

/** Notes the exit once the workload's last writes are as safe as the note. It never throws. */
export async function noteFinished(context: Context, checkpointer: Checkpointer, exitCode: number): Promise<void> {
  const { env, log, options, signal } = context;
  if (!env.BENTO_LAUNCH_ID) return;
  const text = JSON.stringify({ launch: env.BENTO_LAUNCH_ID, exitCode });
  const writeRemote = async (repository: Repository): Promise<void> => {
    const layer = await putBytes(repository, "application/vnd.oci.empty.v1+json", Buffer.from("{}"));
    await tagArtifact(repository, TAG, ARTIFACT_TYPE, { ...layer, annotations: { [ANNOTATION]: text } });
  };
  for (let failures = 1; !signal.aborted; failures++) {
    try {
      // A migration that has frozen the sidecar may yet be rolled back.
      while (checkpointer.state !== "watching") await sleep(THAW_POLL_MS, undefined, { signal });
      const request = { message: options.message ?? DEFAULT_MESSAGE, unattended: true };
      await checkpointer.save(request, { signal });
      writeFileAtomic(noteFile(context), text);
      if (!options.remote) return;
      await checkpointer.save({ ...request, push: true }, { signal });
      return await withRepository(parseRemote(options.remote), "push", { env, signal }, writeRemote);
    } catch (error) {
      if (signal.aborted) return;
      if (failures === 1) logFailure(log, "warn", "A replacement of this sandbox would run the workload again", error);
      if (!(error instanceof BentoError && error.code === "NETWORK")) return;
      await sleep(backoffMs(failures), undefined, { signal }).catch(() => {});
    }
  }
}
