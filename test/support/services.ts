import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { describe, test } from "vitest";
import { hasClients } from "./clients.ts";
import { whyNoCluster } from "./services/cluster/cluster.ts";
import type { ClusterHome } from "./services/cluster/home.ts";
import { type RegistryOptions, startExtraRegistry, type TestRegistry } from "./services/extra-registry.ts";
import { fillFullDebian, hasFullDebian } from "./services/full-debian.ts";
import { fillBusybox, fillDebian, importImage } from "./services/images.ts";
import { clusterHomeOf, readServices } from "./services/lifecycle.ts";
import { findTool, TOOL_PATH } from "./services/processes.ts";

export type { RegistryOptions, TestRegistry };

/** A service that scripts/test.ts provides, root, the programs in clients.ts, or a program on the PATH. */
export type Need =
  | "docker"
  | "registry"
  | "kubernetes"
  | "clients"
  | "debian"
  | "cargo"
  | "root"
  | "podman"
  | "skopeo"
  | "umoci"
  | "htpasswd"
  | "tmux"
  | "git"
  | "mkfs.ext4"
  | "sqlite3"
  | "pg_ctlcluster"
  | "python3"
  | "make";

const set = process.env.BENTO_TEST_SERVICES ? readServices(process.env.BENTO_TEST_SERVICES) : undefined;
const servicesDir = set?.dir ?? "/nonexistent";
const dockerSocket = join(servicesDir, "docker.sock");

/** Where the shared services are. Meaningful inside a `describeWith` that needs them. */
export const services = {
  dockerSocket,
  /** The address at which containers reach servers that a test starts on it. */
  gateway: set?.gateway ?? "127.0.0.1",
  /** The shared registry over loopback: no login, deletion allowed. */
  registry: `127.0.0.1:${set?.registryPort ?? 0}`,
  /** The same registry at an address that tests, dockerd and containers all reach. Needs `BENTO_PLAINHTTP=1`. */
  containerRegistry: `${set?.gateway ?? "127.0.0.1"}:${set?.registryPort ?? 0}`,
  /** What bento needs in its environment to use them. */
  env: { DOCKER_HOST: `unix://${dockerSocket}`, BENTO_PLAINHTTP: "1" },
};

function whyMissing(need: Need): string | undefined {
  if (need === "root") return process.getuid?.() === 0 ? undefined : "not running as root";
  if (need === "clients") return hasClients() ? undefined : "the clients are installed by `npm run test:tools`";
  if (need === "debian") return hasFullDebian() ? undefined : "Debian is installed by `npm run test:tools`, as root";
  if (need === "kubernetes") {
    const reason = whyMissing("docker") ?? whyMissing("registry") ?? whyNoCluster();
    return reason && `no Kubernetes: ${reason}`;
  }
  if (need !== "docker" && need !== "registry") return findTool(need) ? undefined : `${need} is not installed`;
  const reason = set ? set.missing[need] : "services are started by `npm test`";
  return reason && `no ${need}: ${reason}`;
}

/** `describe` for tests that need something. Where it is missing they are skipped aloud; under CI they fail. */
export function describeWith(needs: Need[], name: string, body: () => void): void {
  const reasons = needs.flatMap((need) => whyMissing(need) ?? []).join("; ");
  if (!reasons) {
    describe(name, body);
  } else if (process.env.CI) {
    test(name, () => {
      throw new Error(`A skip is a failure under CI: ${reasons}`);
    });
  } else {
    process.stderr.write(`SKIPPED "${name}": ${reasons}\n`);
    describe.skip(name, body);
  }
}

export function clusterHome(): ClusterHome {
  if (!set) throw new Error("The cluster is started under `npm test`");
  return clusterHomeOf(set);
}

/** A name for a container, image or repository that no other test uses. */
export function uniqueName(prefix: string): string {
  return `${prefix}-${randomBytes(4).toString("hex")}`;
}

const toolEnv = { PATH: TOOL_PATH, HOME: servicesDir, DOCKER_HOST: services.env.DOCKER_HOST };

export interface ToolOptions {
  input?: string | Buffer;
  cwd?: string;
  env?: Record<string, string>;
}

/** Runs a program against the test services. Resolves to its trimmed output, and rejects if it fails. */
export function runTool(program: string, args: string[], { input, cwd, env }: ToolOptions = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { cwd, env: { ...toolEnv, ...env }, maxBuffer: 64 << 20 };
    const child = execFile(program, args, options, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout.trim()),
    );
    child.stdin?.on("error", () => {}).end(input);
  });
}

export function docker(args: string[], options?: ToolOptions): Promise<string> {
  return runTool("docker", args, options);
}

/** Static busybox and no libc. Both images have the users `root` and `agent` (1000). */
export function busyboxImage(): string {
  return importImage("bento-test/busybox:latest", fillBusybox, toolEnv, join(servicesDir, "images.lock"));
}

/** Debian's glibc, bash, coreutils, tar and the like, without Node or a package manager. */
export function debianImage(): string {
  return importImage("bento-test/debian:latest", fillDebian, toolEnv, join(servicesDir, "images.lock"));
}

/** All of Debian's base system, with dpkg, pip and npm. */
export function fullDebianImage(): string {
  return importImage("bento-test/full-debian:latest", fillFullDebian, toolEnv, join(servicesDir, "full-debian.lock"));
}

/** A registry of the test's own, for logins, TLS and outages: `await using registry = await startRegistry()`. */
export function startRegistry(options: RegistryOptions = {}): Promise<TestRegistry> {
  return startExtraRegistry(options, set?.gateway);
}
