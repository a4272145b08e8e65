import { randomBytes } from "node:crypto";
import * as z from "zod/mini";
import { BentoError, messageOf } from "../../core/errors.ts";
import { isWithin } from "../../core/fs/paths.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { metadataKeys } from "../cloud/metadata.ts";
import { DEFAULT_ENGINE_DIR, DEFAULT_WORKSPACE, type Sandbox, type SandboxSpec } from "../provider.ts";
import { type FlyApi, statusOf } from "./api.ts";
import { awaitBoot, bootConfig, VOLUME } from "./boot.ts";
import { newBootKey } from "./boot-record.ts";
import { destroyMachine, destroyVolume } from "./destroy.ts";
import { publishEngine, requireRoute } from "./engine.ts";
import { fly } from "./index.ts";
import { addressOf, listMachines, machineSchema, waitForState } from "./machine.ts";
import { type MachineOptions, machineOptions } from "./options.ts";
import { flySandbox } from "./sandbox.ts";

/** The sidecar gives up this long before Fly kills it, so that it can still say so. */
const GRACE_MARGIN_SECONDS = 5;

const SHARED_CPU_NOTE =
  "has shared CPUs, which Fly holds to 6.25% each after a short burst. For builds, use --option size=performance-2x.";

const volumeSchema = z.object({ id: z.string(), name: z.string() });

export async function createMachine(api: FlyApi, spec: SandboxSpec, operation: Operation): Promise<Sandbox> {
  const address = addressOf(api, spec);
  const options = machineOptions(spec.options, envOf(operation));
  const workspace = workspaceFor(spec, options);
  const { remote, dockerConfig } = spec.launch;
  const installScript = remote && (await publishEngine(await spec.engine("x64"), remote, dockerConfig, operation));
  const key = remote && !options.volumeGb ? newBootKey(workspace, remote, spec.launch, operation) : undefined;

  // Short enough to be a volume's name.
  const creation = `bento_${randomBytes(8).toString("hex")}`;
  let mayHaveLeftovers = false;
  try {
    const volume = options.volumeGb ? await createVolume(api, creation, options, operation) : undefined;
    mayHaveLeftovers = volume !== undefined;
    const metadata = { ...spec.labels, [metadataKeys.creation]: creation, [metadataKeys.workspace]: workspace };
    const config = {
      ...bootConfig(workspace, volume ? VOLUME.engineDir : DEFAULT_ENGINE_DIR, { installScript, key }),
      image: spec.image ?? fly.defaultImage,
      guest: options.guest,
      env: {
        ...(volume ? { HOME: VOLUME.home, BENTO_RUNTIME_DIR: VOLUME.runtimeDir } : { HOME: "/root" }),
        BENTO_GRACE: String(options.stopSeconds - GRACE_MARGIN_SECONDS),
      },
      metadata: { ...metadata, ...(volume && { [metadataKeys.volume]: volume }) },
      mounts: volume && [{ volume, path: VOLUME.path }],
      stop_config: { signal: "SIGTERM", timeout: `${options.stopSeconds}s` },
      restart: { policy: "on-failure", max_retries: 3 },
    };
    const body = { name: spec.name, region: options.region, config };
    const machine = await api.request(
      { doing: `create ${address}`, method: "POST", path: "machines", body, reply: machineSchema, repeatable: false },
      operation,
    );
    mayHaveLeftovers = true;
    await waitForState(api, machine, "started", operation);
    const sandbox = flySandbox(api, { ...machine, state: "started" });
    const problem = await awaitBoot(sandbox, { ...operation, isFirst: true });
    if (remote && problem) requireRoute(address, remote, problem);
    if (spec.options.size === undefined) operation.onNote?.(`${address} ${SHARED_CPU_NOTE}`);
    if (key && problem) {
      operation.onNote?.(`${address} will not be able to restore itself after a stop: ${problem}`);
    }
    return sandbox;
  } catch (error) {
    const wasRefused = (statusOf(error) ?? 500) < 500 && statusOf(error) !== 408;
    if (mayHaveLeftovers || !wasRefused) {
      await removeLeftovers(api, creation, options).catch((cause: unknown) => {
        operation.onNote?.(`${address} or its volume ${creation} may be left, and cost money (${messageOf(cause)})`);
      });
    }
    throw error;
  }
}

function workspaceFor({ workspace }: SandboxSpec, { volumeGb }: MachineOptions): string {
  if (!volumeGb) return workspace ?? DEFAULT_WORKSPACE;
  if (workspace === undefined) return VOLUME.workspace;
  const overlaps = (dir: string): boolean => isWithin(dir, workspace) || isWithin(workspace, dir);
  const taken = [VOLUME.home, VOLUME.engineDir, VOLUME.runtimeDir];
  if (isWithin(workspace, VOLUME.path) && !taken.some(overlaps)) return workspace;
  throw new BentoError("USAGE", `The workspace ${workspace} needs a folder of its own on the Machine's volume`, {
    hint: `The volume is at ${VOLUME.path}. Leave the path out, or use one such as ${VOLUME.workspace}.`,
  });
}

async function createVolume(api: FlyApi, name: string, options: MachineOptions, operation: Operation): Promise<string> {
  // `compute` has Fly pick a host that also has room for the Machine.
  const body = { name, region: options.region, size_gb: options.volumeGb, compute: options.guest };
  const doing = `create a volume in ${options.region}`;
  const request = { doing, method: "POST", path: "volumes", body, reply: volumeSchema, repeatable: false } as const;
  return (await api.request(request, operation)).id;
}

/** Looks them up by the mark of this creation, since Fly may have made them although its answer was lost. */
async function removeLeftovers(api: FlyApi, creation: string, { volumeGb }: MachineOptions): Promise<void> {
  for (const machine of await listMachines(api, {})) {
    if (machine.config?.metadata?.[metadataKeys.creation] === creation) await destroyMachine(api, machine, {});
  }
  if (!volumeGb) return;
  const reply = z.nullable(z.array(volumeSchema));
  const volumes = await api.request(
    { doing: "list volumes", method: "GET", path: "volumes", reply, repeatable: true },
    {},
  );
  for (const { id, name } of volumes ?? []) if (name === creation) await destroyVolume(api, id, {});
}
