import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import { isWithin } from "../../core/fs/paths.ts";
import type { Operation } from "../../core/operation.ts";
import { labelsOf, metadataKeys } from "../cloud/metadata.ts";
import { DEFAULT_WORKSPACE, type SandboxInfo } from "../provider.ts";
import { anyReply, type FlyApi, statusOf } from "./api.ts";

const strings = z.nullish(z.record(z.string(), z.string()));

/** Fly's server leaves out empty values, or sends null for them. */
export const machineSchema = z.object({
  id: z.string().check(z.regex(/^\w+$/)),
  name: z.string(),
  state: z.string(),
  instance_id: z.optional(z.string()),
  config: z.nullish(
    z.object({
      image: z.optional(z.string()),
      env: strings,
      metadata: strings,
      auto_destroy: z.optional(z.boolean()),
      mounts: z.nullish(z.array(z.object({ path: z.string(), volume: z.optional(z.string()) }))),
      files: z.nullish(z.array(z.object({ guest_path: z.string(), raw_value: z.nullish(z.string()) }))),
      rootfs: z.nullish(z.object({ persist: z.optional(z.string()) })),
      stop_config: z.nullish(z.object({ signal: z.nullish(z.string()), timeout: z.nullish(z.string()) })),
    }),
  ),
});

export type Machine = z.infer<typeof machineSchema>;
export type SettledState = "started" | "stopped" | "suspended";

/** Fly's limit is 60 s. A shorter wait notices sooner that a Machine will never get there. */
const WAIT_SECONDS = 10;
const GIVE_UP_MS = 10 * 60_000;

export function addressOf(api: FlyApi, { name }: { name: string }): string {
  return `fly://${api.app}/${name}`;
}

export function infoOf(machine: Machine): SandboxInfo {
  const metadata = machine.config?.metadata ?? {};
  const workspace = metadata[metadataKeys.workspace] ?? machine.config?.env?.BENTO_DIR;
  return {
    name: machine.name,
    state: machine.state === "started" ? "running" : "stopped",
    labels: labelsOf(metadata),
    image: machine.config?.image,
    workspace,
    ephemeral: !survivesStop(machine, workspace ?? DEFAULT_WORKSPACE),
  };
}

/** A stop resets the root filesystem, unless the Machine is set to keep it. */
export function survivesStop({ config }: Machine, path: string): boolean {
  if (config?.auto_destroy) return false;
  if (config?.rootfs?.persist === "always" || config?.rootfs?.persist === "restart") return true;
  return (config?.mounts ?? []).some((mount) => isWithin(path, mount.path));
}

export async function listMachines(api: FlyApi, operation: Operation): Promise<Machine[]> {
  const doing = `list the Machines of ${api.app}`;
  const reply = z.nullable(z.array(machineSchema));
  const machines = await api.request({ doing, method: "GET", path: "machines", reply, repeatable: true }, operation);
  return (machines ?? []).filter(({ state }) => !state.startsWith("destroy"));
}

export function getMachine(api: FlyApi, machine: Machine, operation: Operation): Promise<Machine> {
  const doing = `look up ${addressOf(api, machine)}`;
  const path = `machines/${machine.id}`;
  return api.request({ doing, method: "GET", path, reply: machineSchema, repeatable: true }, operation);
}

/** Waits until the Machine is in `state`, and fails as soon as it is clear that it will not be. */
export async function waitForState(
  api: FlyApi,
  machine: Machine,
  state: SettledState,
  operation: Operation,
): Promise<void> {
  const address = addressOf(api, machine);
  const query = new URLSearchParams({ state, timeout: String(WAIT_SECONDS), instance_id: machine.instance_id ?? "" });
  const doing = `${{ started: "start", stopped: "stop", suspended: "suspend" }[state]} ${address}`;
  const path = `machines/${machine.id}/wait?${query}`;
  const deadline = Date.now() + GIVE_UP_MS;
  for (;;) {
    try {
      await api.request({ doing, method: "GET", path, reply: anyReply, repeatable: true }, operation);
      return;
    } catch (error) {
      if (statusOf(error) !== 408) throw error;
    }
    const current = (await getMachine(api, machine, operation)).state;
    if (current === state) return;
    const hasFailed = state !== "stopped" && /^(stopped|failed|destroy)/.test(current);
    if (hasFailed || Date.now() > deadline) {
      throw new BentoError("PROVIDER", `Fly could not ${doing}: it is ${current}`, {
        hint: `\`fly logs -a ${api.app}\` shows why. The image needs /bin/sh.`,
      });
    }
  }
}
