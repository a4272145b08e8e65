import type Docker from "dockerode";
import type { ApiFile, ApiMachineConfig } from "fly-admin/dist/lib/types.js";
import { pack } from "tar-stream";
import { removeContainer, toEnvList } from "./containers.ts";

export type FlyConfig = Omit<ApiMachineConfig, "files"> & { files?: (ApiFile & { mode?: number })[] };

export interface FlyMachine {
  id: string;
  app: string;
  name: string;
  region: string;
  instanceId: string;
  state: "created" | "starting" | "started" | "stopping" | "stopped" | "suspended" | "destroyed";
  config: FlyConfig;
  events: { type: string; status: string; timestamp: number; request?: unknown }[];
  /** Exists only while the Machine runs: that is how its root filesystem resets. */
  container?: Docker.Container;
  booted?: Promise<void>;
  /** Settles when the current run has ended and its container is gone. */
  exited?: Promise<void>;
}

export async function bootMachine(docker: Docker, machine: FlyMachine): Promise<void> {
  const { image, init, processes, env, mounts = [], files = [] } = machine.config;
  const main = processes?.[0];
  const exec = main?.exec ?? init?.exec;
  machine.state = "starting";
  const container = await docker.createContainer({
    Image: image,
    Hostname: machine.id,
    User: main?.user,
    Entrypoint: exec ?? init?.entrypoint,
    Cmd: exec ? [] : init?.cmd,
    Env: toEnvList({ ...env, FLY_APP_NAME: machine.app, FLY_MACHINE_ID: machine.id, FLY_REGION: machine.region }),
    HostConfig: { Init: true, Binds: mounts.map(({ volume, path }) => `${volume}:${path}`) },
  });
  machine.container = container;
  const archive = pack();
  for (const { guest_path = "", raw_value = "", mode = 0o644 } of files) {
    archive.entry({ name: guest_path.slice(1), mode }, Buffer.from(raw_value, "base64"));
  }
  archive.finalize();
  await container.putArchive(archive, { path: "/" });
  await container.start();
  machine.state = "started";
  machine.events.unshift({ type: "start", status: "started", timestamp: Date.now() });
  machine.exited = container.wait().then(async ({ StatusCode }: { StatusCode: number }) => {
    await removeContainer(container);
    const request = { exit_event: { exit_code: StatusCode, requested_stop: machine.state === "stopping" } };
    machine.events.unshift({ type: "exit", status: "stopped", timestamp: Date.now(), request });
    machine.container = undefined;
    if (machine.state !== "destroyed") machine.state = "stopped";
  });
  machine.exited.catch(() => {});
}

/** Fly's defaults: SIGINT, and five seconds until the kill. */
export async function stopMachine(machine: FlyMachine, request: { signal?: string; timeout?: string }): Promise<void> {
  const { container, config } = machine;
  if (!container) return;
  // A stop discards a suspended Machine's snapshot.
  if (machine.state === "suspended") request = { signal: "SIGKILL" };
  machine.state = "stopping";
  const seconds = Math.min(Number.parseFloat(request.timeout ?? config.stop_config?.timeout ?? "5s"), 300);
  const timer = setTimeout(() => container.kill().catch(() => {}), seconds * 1000);
  await container.kill({ signal: request.signal ?? config.stop_config?.signal ?? "SIGINT" }).catch(() => {});
  await machine.exited;
  clearTimeout(timer);
}

/** Keeps memory and the root filesystem. */
export async function suspendMachine(machine: FlyMachine): Promise<void> {
  await machine.container.pause();
  machine.state = "suspended";
}

export async function resumeMachine(machine: FlyMachine): Promise<void> {
  machine.state = "starting";
  await machine.container.unpause();
  machine.state = "started";
}

export async function destroyMachine(machine: FlyMachine): Promise<void> {
  await machine.booted;
  machine.state = "destroyed";
  await removeContainer(machine.container);
  await machine.exited?.catch(() => {});
}
