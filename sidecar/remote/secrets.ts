// A sidecar without BENTO_SECRET_KEY pushes masked files, and cannot get their values back.
import { workingChanges } from "../../core/checkpoint/diff/working-changes.ts";
import { filesLackingSecrets, refuseMissingSecrets } from "../../core/checkpoint/open/missing-secrets.ts";
import { loadHead } from "../../core/checkpoint/save/baseline.ts";
import type { SaveResult } from "../../core/checkpoint/save/types.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import type { Store } from "../../core/oci/store.ts";
import type { Env } from "../../core/operation.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import type { Log } from "../log.ts";
import type { RestoreOptions } from "./restore.ts";

const MOST_LOGGED = 100;

function hasKey(env: Env): boolean {
  return Boolean(env.BENTO_SECRET_KEY || env.BENTO_SECRET_KEY_FILE);
}

/** Fails if files lack their secrets. It looks at the files, so starting again does not get around it. */
export async function requireSecrets(
  { dir, env, signal, options }: RestoreOptions,
  open: (ref: string) => Promise<void>,
): Promise<void> {
  const lacking = (): Promise<string[]> => filesLackingSecrets(loadWorkspace(dir, { env }), { env, signal });
  if (options.allowMissingSecrets || (await lacking()).length === 0) return;
  // The key may have been given since an earlier start restored these files.
  const workspace = loadWorkspace(dir, { env });
  const head = hasKey(env) && options.remote ? loadHead(workspace, {}) : undefined;
  if (head && (await workingChanges(workspace, head, { env, signal })).changes.length === 0) {
    await open(`${options.remote}@${head.digest}`).catch((error) => {
      if (error?.code !== "NOT_FOUND") throw error;
    });
  }
  refuseMissingSecrets(await lacking(), "Set BENTO_SECRET_KEY to a key that they were pushed for");
}

/** Returns what warns, once for each file, that a save sealed what no restore from the remote will bring back. */
export function sealedWarning(env: Env, log: Log): (sealed: SaveResult["sealed"]) => void {
  const warned = new Set<string>();
  return (sealed) => {
    const items = hasKey(env) ? [] : sealed.map(({ path }) => path).filter((path) => !warned.has(path));
    if (items.length === 0) return;
    for (const path of items) warned.add(path);
    log.warn(
      { items: items.slice(0, MOST_LOGGED), hint: "Set BENTO_SECRET_KEY, so that their values are pushed sealed." },
      "Some files are pushed without their secrets, which a new sandbox cannot restore. " +
        "It starts on such project files only with --allow-missing-secrets",
    );
  };
}

/** The same, once, for system changes. Theirs is the graver case: no flag lets a sandbox go on without the values. */
export function sealedSystemWarning(store: Store, env: Env, log: Log): (digest: string) => void {
  let isDue = !hasKey(env);
  return (digest) => {
    if (!isDue || !loadCheckpoint(store, digest).label.system?.sealed.length) return;
    isDue = false;
    log.warn(
      { hint: "Set BENTO_SECRET_KEY, so that their values are pushed sealed." },
      "The system changes are pushed without their secrets, so a new sandbox that carries them will refuse to start",
    );
  };
}
