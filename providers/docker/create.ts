import { Readable } from "node:stream";
import type Docker from "dockerode";
import { type Header, pack } from "tar-stream";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { DEFAULT_IMAGE, DEFAULT_WORKSPACE, type SandboxSpec } from "../provider.ts";
import type { DockerClient } from "./client.ts";
import { readSmallFile } from "./container-files.ts";
import { createWithEngine, LAUNCHER } from "./engine-volume.ts";
import { ensureImage } from "./image.ts";
import { publishing } from "./ports.ts";

export const WORKSPACE_LABEL = "dev.bento.workspace";

export const CREATE_OPTIONS = {
  network: "the network to join",
  user: "the user that runs the workload, as for `docker run --user`",
  memory: "a memory limit, such as 4g",
  cpus: "a CPU limit, such as 1.5",
  runtime: "the container runtime, such as runsc",
};

/** Docker's default of 10 s would cut the sidecar's last push short. */
const STOP_TIMEOUT_SECONDS = 60;

/** Starts a container whose first process is the engine, idle until it is given a workload. Returns its id. */
export async function createContainer(docker: DockerClient, spec: SandboxSpec, operation: Operation): Promise<string> {
  const limits = hostConfig(spec.options);
  const workspace = spec.workspace ?? DEFAULT_WORKSPACE;
  const imageName = spec.image ?? DEFAULT_IMAGE;
  const image = await ensureImage(docker, imageName, operation);
  const engine = await spec.engine(image.architecture);
  const user = spec.options.user ?? image.user;
  const { ExposedPorts, PortBindings } = publishing(spec.ports);
  // No abort signal here: a container that was made without our learning its id could not be removed.
  const create = (engineMount: Docker.MountSettings): Promise<Docker.Container> =>
    docker.api.createContainer({
      name: spec.name,
      Image: imageName,
      User: user,
      // A container that can write the shared engine must never run, even if it is left behind.
      Entrypoint: [engineMount.ReadOnly ? LAUNCHER : "/left-by-an-interrupted-bento"],
      Cmd: ["workload", "init"],
      WorkingDir: workspace,
      Labels: { ...spec.labels, [WORKSPACE_LABEL]: workspace },
      StopSignal: "SIGTERM",
      StopTimeout: STOP_TIMEOUT_SECONDS,
      ExposedPorts,
      HostConfig: { ...limits, PortBindings, Mounts: [engineMount] },
    });
  const container = await docker.call(`create container ${spec.name}`, () => createWithEngine(docker, engine, create));
  try {
    await docker.call(`start container ${spec.name}`, async () => {
      const owner = await resolveUser(container, user);
      const extras: Partial<Header>[] = [{ name: "usr/local/bin/bento", type: "symlink", linkname: LAUNCHER }];
      // Docker would give the workspace to root, which shuts another user out.
      if (owner) extras.push({ name: workspace.slice(1), type: "directory", ...owner });
      await container.putArchive(packHeaders(extras), { path: "/" });
      operation.signal?.throwIfAborted();
      await container.start();
    });
  } catch (error) {
    await container.remove({ force: true, v: true }).catch(() => {});
    throw error;
  }
  return container.id;
}

/** A tar stream of entries that have no content. */
function packHeaders(headers: Partial<Header>[]): Readable {
  const archive = pack();
  for (const header of headers) archive.entry({ name: "", ...header });
  archive.finalize();
  return Readable.from(archive, { objectMode: false });
}

function hostConfig({ network, memory, cpus, runtime }: SandboxSpec["options"]): Docker.HostConfig {
  const config: Docker.HostConfig = { NetworkMode: network, Runtime: runtime };
  if (memory !== undefined) {
    const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)([kmg]?)b?$/.exec(memory.toLowerCase()) ?? [];
    if (!amount) throw new BentoError("USAGE", `memory=${memory} is not a size such as 512m or 4g`);
    config.Memory = Math.round(Number(amount) * 1024 ** ["", "k", "m", "g"].indexOf(unit));
  }
  if (cpus !== undefined) {
    if (!(Number(cpus) > 0)) throw new BentoError("USAGE", `cpus=${cpus} is not a positive number`);
    config.NanoCpus = Math.round(Number(cpus) * 1e9);
  }
  return config;
}

/** The limits of a container, so that one which replaces it gets the same. */
export function optionsOf({ NetworkMode = "", Runtime, Memory, NanoCpus }: Docker.HostConfig): Record<string, string> {
  return {
    ...(!/^(default$|bridge$|container:|$)/.test(NetworkMode) && { network: NetworkMode }),
    ...(Runtime && { runtime: Runtime }),
    ...(Memory && { memory: String(Memory) }),
    ...(NanoCpus && { cpus: String(NanoCpus / 1e9) }),
  };
}

interface Owner {
  uid: number;
  gid: number;
}

/** The ids behind `name[:group]`, or undefined for root. */
async function resolveUser(container: Docker.Container, user: string): Promise<Owner | undefined> {
  const [name = "", group = ""] = user.split(":");
  if (["", "0", "root"].includes(name)) return undefined;
  const accounts = (await readSmallFile(container, "/etc/passwd")).split("\n").map((line) => line.split(":"));
  const account = accounts.find(([login, , uid]) => login === name || uid === name);
  const uid = Number(account?.[2] ?? name);
  if (!Number.isInteger(uid)) throw new BentoError("USAGE", `The image has no user "${name}"`);
  return { uid, gid: /^\d+$/.test(group) ? Number(group) : Number(account?.[3] ?? 0) };
}
