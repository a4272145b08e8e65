import { execFile } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { type Daemon, startDaemon, TOOL_PATH } from "../processes.ts";
import { PROGRAMS_DIR } from "../programs.ts";
import { kubeconfigFile } from "./credentials.ts";

/** Where a cluster runs: a folder of its own, and the network namespace of a set of services. */
export interface ClusterHome {
  dir: string;
  /** A command prefix that enters the namespace. */
  enter: string[];
  /** The registry that nodes pull from, as `ADDRESS:PORT`. */
  registry: string;
  dockerHost: string;
}

export function program(name: string): string {
  return join(PROGRAMS_DIR, name);
}

export function flags(values: Record<string, string | number | boolean>): string[] {
  return Object.entries(values).map(([name, value]) => `--${name}=${value}`);
}

/** Runs a command in the cluster's network, as its administrator. */
export async function run(home: ClusterHome, ...command: string[]): Promise<string> {
  const [first = "", ...rest] = [...home.enter, ...command];
  const { dir, dockerHost } = home;
  const env = { PATH: TOOL_PATH, HOME: dir, DOCKER_HOST: dockerHost, KUBECONFIG: kubeconfigFile(dir, "admin") };
  return (await promisify(execFile)(first, rest, { env })).stdout.trim();
}

/** Starts a daemon and records it, so that another process can stop it, also after a start that failed halfway. */
export function startRecorded(home: ClusterHome, name: string, command: string[]): Daemon {
  const daemon = startDaemon([...home.enter, ...command], join(home.dir, `${name}.log`), { HOME: home.dir });
  mkdirSync(join(home.dir, "daemons"), { recursive: true });
  writeFileSync(join(home.dir, "daemons", name), JSON.stringify(daemon));
  return daemon;
}

export function recordedDaemons({ dir }: ClusterHome): Map<string, Daemon> {
  mkdirSync(join(dir, "daemons"), { recursive: true });
  const read = (name: string): Daemon => JSON.parse(readFileSync(join(dir, "daemons", name), "utf8"));
  return new Map(readdirSync(join(dir, "daemons")).map((name) => [name, read(name)]));
}

/** Whether kubectl succeeds with these arguments. It is a large program, so a failure is followed by a rest. */
export function succeeds(home: ClusterHome, ...args: string[]): Promise<boolean> {
  return run(home, program("kubectl"), ...args).then(
    () => true,
    () => new Promise((resolve) => setTimeout(resolve, 500, false)),
  );
}
