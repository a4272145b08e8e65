import { posix } from "node:path";
import { pipeline } from "node:stream/promises";
import type Docker from "dockerode";
import { BentoError } from "../../core/errors.ts";
import { packEngine } from "../engine-archive.ts";
import { throughSpawn } from "../process.ts";
import type { Sandbox, SandboxInfo } from "../provider.ts";
import { type DockerClient, ignoreStatus } from "./client.ts";
import { optionsOf, WORKSPACE_LABEL } from "./create.ts";
import { spawnInContainer } from "./exec.ts";
import { portsOf } from "./ports.ts";

const CLONE_LABEL = "dev.bento.clone-of";
/** Ends by itself after a day, in case the controller dies before it can remove the clone. */
const CLONE_COMMAND = ["/bin/sh", "-c", "exec sleep 86400"];
const LIST_LAUNCH_RECORDS = 'ls "$BENTO_RUNTIME_DIR"/bento-*/*.launch.json /tmp/bento-*/*.launch.json';

export function describe(
  name: string,
  state: string,
  image: string,
  labels: Record<string, string> | null,
): SandboxInfo {
  return {
    name: name.replace(/^\//, ""),
    state: state === "running" ? "running" : "stopped",
    image,
    labels: labels ?? {},
    workspace: labels?.[WORKSPACE_LABEL],
  };
}

export async function findContainer(docker: DockerClient, nameOrId: string): Promise<Sandbox | undefined> {
  const details = await docker.call(`inspect container ${nameOrId}`, () =>
    docker.api.getContainer(nameOrId).inspect().catch(ignoreStatus(404)),
  );
  // Docker also matches any prefix of an id, so a new name such as "a" or "db" would find a stranger's container.
  const isMatch =
    details && (details.Name === `/${nameOrId}` || (nameOrId.length >= 12 && details.Id.startsWith(nameOrId)));
  return isMatch ? containerSandbox(docker, details) : undefined;
}

/** A container that has just been started. */
export async function runningContainer(docker: DockerClient, id: string, name: string): Promise<Sandbox> {
  const sandbox = await findContainer(docker, id);
  if (sandbox?.info.state === "running") return sandbox;
  throw new BentoError("PROVIDER", `Container ${name} exits as soon as it starts`, {
    hint: `See \`docker logs ${name}\`.`,
  });
}

function containerSandbox(docker: DockerClient, details: Docker.ContainerInspectInfo): Sandbox {
  const { Id: id, Config: config, State: state } = details;
  const info = {
    ...describe(details.Name, state.Status, config.Image, config.Labels),
    ephemeral: details.HostConfig.AutoRemove,
    options: optionsOf(details.HostConfig),
    ports: portsOf(details),
    imageId: details.Image,
  };
  const { name } = info;
  const container = docker.api.getContainer(id);
  const commands = throughSpawn((command, operation) => spawnInContainer(docker, { id, name }, command, operation));
  return {
    info,
    ...commands,
    publishedAt(port) {
      const bound = info.ports.find((one) => one.port === port);
      return bound && `${bound.host}:${bound.hostPort}`;
    },
    async installEngine({ files }, dir, operation) {
      // Uncompressed, which is faster over a socket. Docker's own upload writes underneath a tmpfs, so it comes second.
      const tar = await commands.spawn(["/bin/sh", "-c", 'mkdir -p "$0" && tar -xf - -C "$0"', dir], operation);
      tar.stdout.resume();
      tar.stderr.resume();
      await pipeline(packEngine(files), tar.stdin).catch(() => {});
      if ((await tar.wait()) === 0) return;
      await docker.call(`install the engine in container ${name}`, () =>
        container.putArchive(packEngine(files), { path: dir }),
      );
    },
    async variables() {
      const image = await docker.call(`inspect the image of container ${name}`, () =>
        docker.api.getImage(details.Image).inspect().catch(ignoreStatus(404)),
      );
      const namesOf = (env: string[] | null | undefined): string[] => (env ?? []).map((one) => one.split("=")[0] ?? "");
      const fromImage = namesOf(image?.Config?.Env);
      return namesOf(config.Env).filter((variable) => !fromImage.includes(variable));
    },
    async freezeInit() {
      await docker.call(`freeze container ${name}`, () => container.kill({ signal: "SIGSTOP" }));
    },
    async start() {
      await docker.call(`start container ${name}`, () =>
        state.Paused ? container.unpause() : container.start().catch(ignoreStatus(304)),
      );
      return runningContainer(docker, id, name);
    },
    // A paused container still has its processes, and they have to be ended like any other workload.
    clone: state.Paused ? undefined : () => cloneContainer(docker, details, name),
    async stop({ kill }) {
      await docker.call(`stop container ${name}`, () =>
        container.stop(kill ? { t: 0 } : {}).catch(ignoreStatus(304, 404)),
      );
    },
    async destroy() {
      const createdByUs = WORKSPACE_LABEL in info.labels;
      await docker.call(`remove container ${name}`, async () => {
        await container.remove({ force: true, v: createdByUs }).catch(ignoreStatus(404));
      });
    },
  };
}

/** Starting the container itself would run its workload again, or end at once. */
async function cloneContainer(
  docker: DockerClient,
  details: Docker.ContainerInspectInfo,
  name: string,
): Promise<Sandbox> {
  const cloneName = `bento-clone-${details.Id.slice(0, 12)}`;
  const removeClone = async () => {
    await docker.api.getContainer(cloneName).remove({ force: true }).catch(ignoreStatus(404));
    await docker.api.getImage(cloneName).remove().catch(ignoreStatus(404));
  };
  const action = `read stopped container ${name}`;
  try {
    const id = await docker.call(action, async () => {
      await removeClone();
      await docker.api.getContainer(details.Id).commit({ repo: cloneName });
      const blankedLabels = Object.keys(details.Config.Labels ?? {}).map((key) => [key, ""]);
      const clone = await docker.api.createContainer({
        name: cloneName,
        Image: cloneName,
        Entrypoint: CLONE_COMMAND,
        // The engine knows its sandbox's last workload by the host name.
        Hostname: details.HostConfig.NetworkMode?.startsWith("container:") ? undefined : details.Config.Hostname,
        Healthcheck: { Test: ["NONE"] },
        // The image keeps the container's labels, and no selector should match the clone.
        Labels: { ...Object.fromEntries(blankedLabels), [CLONE_LABEL]: name },
        HostConfig: { VolumesFrom: [details.Id], NetworkMode: details.HostConfig.NetworkMode },
      });
      await clone.start();
      return clone.id;
    });
    const clone = await runningContainer(docker, id, cloneName);
    const workspace = details.Config.Labels?.[WORKSPACE_LABEL];
    return {
      ...clone,
      info: { ...clone.info, workspace },
      // The engine has noted in the clone that the workload has moved. Without that, the original would start it again.
      async released(operation) {
        const { stdout } = await clone.exec(["/bin/sh", "-c", LIST_LAUNCH_RECORDS], operation);
        for (const path of stdout.split("\n").filter((line) => line.endsWith(".launch.json"))) {
          await docker.call(`mark container ${name} as migrated`, async () => {
            const archive = await docker.api.getContainer(id).getArchive({ path });
            await docker.api
              .getContainer(details.Id)
              .putArchive(archive, { path: posix.dirname(path) })
              .catch(ignoreStatus(404));
          });
        }
      },
      destroy: () => docker.call(action, removeClone),
    };
  } catch (error) {
    await removeClone().catch(() => {});
    throw error;
  }
}
