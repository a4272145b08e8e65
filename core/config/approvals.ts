import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BentoError } from "../errors.ts";
import { dataDir } from "../fs/locations.ts";
import { isWorkspaceId } from "../oci/layout.ts";
import type { Env } from "../operation.ts";
import type { Guarded } from "./guarded.ts";

/** Carries one machine's approvals to the engine in a sandbox. */
export const APPROVALS_VARIABLE = "BENTO_APPROVALS";

// An approval is an empty file named by a hash, so that recording needs no lock and stores no command or token.
function approvalsDir(workspaceId: string, env: Env): string {
  if (!isWorkspaceId(workspaceId)) throw new BentoError("CONFIG", `"${workspaceId}" is not a workspace id`);
  return join(dataDir(env), "approvals", "v1", workspaceId);
}

function fingerprint(workspaceId: string, { key, value }: Guarded): string {
  const isSection = typeof value === "object" && value !== null && !Array.isArray(value);
  const canonical = isSection ? Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)) : value;
  return createHash("sha256")
    .update(JSON.stringify([workspaceId, key, canonical]))
    .digest("hex")
    .slice(0, 32);
}

function handedOver(env: Env): string[] {
  return env[APPROVALS_VARIABLE]?.split(",").filter(Boolean) ?? [];
}

/** Whether this exact setting has been active in this workspace on this machine, or on the controller's. */
export function isApproved(workspaceId: string, setting: Guarded, env: Env): boolean {
  const name = fingerprint(workspaceId, setting);
  return handedOver(env).includes(name) || existsSync(join(approvalsDir(workspaceId, env), name));
}

export function recordApprovals(workspaceId: string, settings: readonly Guarded[], env: Env): void {
  const dir = approvalsDir(workspaceId, env);
  const files = settings.map((setting) => join(dir, fingerprint(workspaceId, setting)));
  try {
    for (const file of files.filter((path) => !existsSync(path))) {
      mkdirSync(dir, { recursive: true, mode: 0o700 });
      writeFileSync(file, "");
    }
  } catch {
    // A read-only home must not fail a save. Without the record, the setting is asked about again.
  }
}

/** The value of `BENTO_APPROVALS` that gives a sandbox this machine's approvals for one workspace. It is no secret. */
export function exportApprovals(workspaceId: string, env: Env): string {
  const dir = approvalsDir(workspaceId, env);
  return [...new Set([...handedOver(env), ...(existsSync(dir) ? readdirSync(dir) : [])])].sort().join(",");
}
