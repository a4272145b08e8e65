import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stopCluster } from "./cluster/cluster.ts";
import type { ClusterHome } from "./cluster/home.ts";
import { startDistribution } from "./distribution.ts";
import {
  type Daemon,
  findTool,
  freePort,
  isRunning,
  startDaemon,
  stopDaemon,
  TOOL_PATH,
  waitUntilReady,
} from "./processes.ts";

const GATEWAY = "172.29.0.1";
const NETWORK = "172.29.0.0/24";

/** One set of services. It has a network namespace and a directory of its own, so sets never meet. */
export interface ServiceSet {
  dir: string;
  /** A command prefix that enters the namespace; empty where none could be made. */
  enter: string[];
  daemons: Daemon[];
  dockerSocket?: string;
  gateway?: string;
  registryPort?: number;
  /** Why a service is absent. */
  missing: { docker?: string; registry?: string };
}

const stateFile = (dir: string): string => join(dir, "services.json");

export function readServices(dir: string): ServiceSet | undefined {
  return existsSync(stateFile(dir)) ? JSON.parse(readFileSync(stateFile(dir), "utf8")) : undefined;
}

export function isHealthy(set: ServiceSet): boolean {
  return set.daemons.every(isRunning);
}

function runDocker(set: ServiceSet, args: string[]): { status: number | null; stdout: string } {
  const env = { PATH: TOOL_PATH, HOME: set.dir, DOCKER_HOST: `unix://${join(set.dir, "docker.sock")}` };
  return spawnSync("docker", args, { env, encoding: "utf8" });
}

async function makeNamespace(set: ServiceSet): Promise<void> {
  if (process.platform !== "linux" || process.getuid?.() !== 0) throw new Error("it needs root on Linux");
  for (const tool of ["unshare", "nsenter", "ip"]) if (!findTool(tool)) throw new Error(`${tool} is not installed`);
  // The namespace has no name, so it ends with its last process.
  const script = "ip link set lo up && exec sleep infinity";
  const holder = startDaemon(["unshare", "--net", "sh", "-c", script], join(set.dir, "namespace.log"));
  set.daemons.push(holder);
  await waitUntilReady(holder, () => isRunning(holder) && readlinkSync(`/proc/${holder.pid}/exe`).endsWith("sleep"));
  set.enter = [findTool("nsenter") ?? "nsenter", `--net=/proc/${holder.pid}/ns/net`];
}

async function startDocker(set: ServiceSet): Promise<void> {
  for (const tool of ["dockerd", "docker", "busybox"]) if (!findTool(tool)) throw new Error(`${tool} is not installed`);
  const socket = join(set.dir, "docker.sock");
  const config = join(set.dir, "daemon.json");
  writeFileSync(
    config,
    JSON.stringify({
      hosts: [`unix://${socket}`],
      "data-root": join(set.dir, "docker"),
      "exec-root": join(set.dir, "run"),
      pidfile: join(set.dir, "docker.pid"),
      "deprecated-key-path": join(set.dir, "key.json"),
      iptables: false,
      "ip-masq": false,
      bip: `${GATEWAY}/24`,
      "insecure-registries": [NETWORK],
      "shutdown-timeout": 1,
    }),
  );
  // In a mount namespace of its own, the daemon leaves no mounts behind however it ends.
  const command = [...set.enter, "unshare", "--mount", "--propagation=slave", "dockerd", "--config-file", config];
  const daemon = startDaemon(command, join(set.dir, "docker.log"), { HOME: set.dir });
  await waitUntilReady(daemon, () => existsSync(socket) && runDocker(set, ["version"]).status === 0);
  set.daemons.push(daemon);
  set.dockerSocket = socket;
  set.gateway = GATEWAY;
}

async function startRegistry(set: ServiceSet): Promise<void> {
  if (!findTool("docker-registry")) throw new Error("docker-registry is not installed");
  const isolated = set.enter.length > 0;
  const port = isolated ? 5000 : await freePort();
  const address = `${isolated ? "0.0.0.0" : "127.0.0.1"}:${port}`;
  const dir = join(set.dir, "registry");
  set.daemons.push(await startDistribution({ dir, address, allowDelete: true, enter: set.enter }));
  set.registryPort = port;
}

/** Starts what this machine can run, and records why the rest is missing. `dir` must be short: it holds sockets. */
export async function startServices(dir: string): Promise<ServiceSet> {
  mkdirSync(dir, { recursive: true });
  const set: ServiceSet = { dir, enter: [], daemons: [], missing: {} };
  const noteMissing = (service: "docker" | "registry") => (error: Error) => {
    set.missing[service] = error.message;
  };
  await makeNamespace(set).catch(noteMissing("docker"));
  await Promise.all([
    set.missing.docker === undefined && startDocker(set).catch(noteMissing("docker")),
    startRegistry(set).catch(noteMissing("registry")),
  ]);
  writeFileSync(stateFile(dir), JSON.stringify(set));
  return set;
}

/** The cluster is not started with the set, because it uses the processor even while idle. */
export function clusterHomeOf({ dir, enter, gateway, registryPort }: ServiceSet): ClusterHome {
  const dockerHost = `unix://${join(dir, "docker.sock")}`;
  return { dir: join(dir, "cluster"), enter, registry: `${gateway}:${registryPort}`, dockerHost };
}

export async function stopServices(set: ServiceSet): Promise<void> {
  await stopCluster(clusterHomeOf(set));
  if (set.dockerSocket) {
    const containers = runDocker(set, ["ps", "--quiet"]).stdout.split("\n").filter(Boolean);
    if (containers.length > 0) runDocker(set, ["rm", "--force", ...containers]);
  }
  for (const daemon of set.daemons.toReversed()) await stopDaemon(daemon);
  rmSync(set.dir, { recursive: true, force: true });
}

/** Added to the environment of whatever runs against the set. Docker's default socket is never used. */
export function serviceVariables(set: ServiceSet): Record<string, string> {
  return { BENTO_TEST_SERVICES: set.dir, DOCKER_HOST: `unix://${join(set.dir, "docker.sock")}` };
}
