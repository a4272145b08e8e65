import { existsSync } from "node:fs";
import { join } from "node:path";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { readBounded } from "../../extensions/git/objects.ts";
import { isOutside } from "../../format/entry.ts";
import { toNative } from "../../fs/names.ts";
import type { Operation } from "../../operation.ts";
import { holdsMask } from "../../secrets/scan/mask.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { loadHead, loadIndex } from "../save/baseline.ts";

const MOST_LISTED = 20;

/** The files that an open without the key left masked or left out, and that nobody has put right since. */
export async function filesLackingSecrets(workspace: Workspace, operation: Operation): Promise<string[]> {
  const { dir, store, env } = workspace;
  const head = loadHead(workspace, operation);
  const settings = head?.label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  if (!head?.label.sealed?.length) return [];
  const withheld = (await loadIndex(workspace, head, operation)).sealed.filter((seal) => seal.withheld);
  if (settings && !openVault(store, env).has(settings.id)) withheld.push({ ...settings, kind: "values" });
  return withheld.flatMap(({ path, kind }) => {
    if (isOutside(path)) return [];
    const file = join(dir, path);
    if (!existsSync(toNative(file))) return kind === "file" ? path : [];
    const content = kind === "values" ? readBounded(file) : Buffer.alloc(0);
    return !content || holdsMask(content) ? path : [];
  });
}

/** A workload would run on the filler, or commit it. An agent's transcript does no harm masked. */
export function refuseMissingSecrets(paths: string[], remedy: string): void {
  const inside = paths.filter((path) => !isOutside(path)).sort();
  if (inside.length === 0) return;
  const more = inside.length > MOST_LISTED ? ` and ${inside.length - MOST_LISTED} more` : "";
  const listed = inside.slice(0, MOST_LISTED).join(", ") + more;
  throw new BentoError("SECRETS_MISSING", `No workload was started, because these lack their secrets: ${listed}`, {
    hint: `${remedy}, or pass --allow-missing-secrets to start with masked values and without credential files.`,
  });
}
