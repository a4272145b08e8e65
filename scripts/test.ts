// npm test -- [--no-build] [VITEST ARGS]   builds, then runs vitest beside a real Docker engine and registry
// npm test -- --quick [VITEST ARGS]        builds, then runs the tests that are quick and need no service
// npm test -- --up | --down                keeps one set of services running for this checkout, or ends it
// npm test -- --up --kubernetes            keeps a cluster too. Otherwise one lasts for the run that needs it
// npm test -- --exec COMMAND...            runs a command beside the services
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ensureCluster, stopCluster, whyNoCluster } from "../test/support/services/cluster/cluster.ts";
import { kubeconfigFile } from "../test/support/services/cluster/credentials.ts";
import {
  clusterHomeOf,
  isHealthy,
  readServices,
  type ServiceSet,
  serviceVariables,
  startServices,
  stopServices,
} from "../test/support/services/lifecycle.ts";
import { PROGRAMS_DIR } from "../test/support/services/programs.ts";

const root = resolve(fileURLToPath(import.meta.url), "../..");
const keptDir = join(tmpdir(), `bento-kept-${createHash("sha256").update(root).digest("hex").slice(0, 8)}`);
const QUICK_TESTS = ["core", "cli", "controller", "endpoint", "sidecar", "imports"].map((name) => `test/${name}`);
const VITEST = ["node", join(root, "node_modules/vitest/vitest.mjs"), "run"];
const interrupted = new AbortController();
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => interrupted.abort());

function run([program = "", ...args]: string[], cwd: string, variables: Record<string, string> = {}): Promise<number> {
  const env = { ...process.env, ...variables };
  const child = spawn(program, args, { cwd, env, stdio: "inherit", signal: interrupted.signal });
  child.on("error", (error) => console.error(`${program}: ${error.message}`));
  return new Promise((done) => child.on("close", (status) => done(status ?? 1)));
}

async function keptServices(): Promise<ServiceSet | undefined> {
  const set = readServices(keptDir);
  if (!set || isHealthy(set)) return set;
  await stopServices(set);
  return undefined;
}

async function start(dir: string): Promise<ServiceSet> {
  const set = await startServices(dir);
  for (const [service, reason] of Object.entries(set.missing)) console.error(`No ${service} for tests: ${reason}`);
  return set;
}

async function runBesideServices(command: string[], cwd: string): Promise<number> {
  const kept = await keptServices();
  const set = kept ?? (await start(mkdtempSync(join(tmpdir(), "bento-svc-"))));
  const cluster = clusterHomeOf(set);
  // One that is there already belongs to another run, or was asked to stay.
  const hadCluster = existsSync(cluster.dir);
  try {
    return await run([...set.enter, ...command], cwd, variablesOf(set));
  } finally {
    if (!kept) await stopServices(set);
    else if (!hadCluster) await stopCluster(cluster);
  }
}

function variablesOf(set: ServiceSet): Record<string, string> {
  const KUBECONFIG = kubeconfigFile(clusterHomeOf(set).dir, "admin");
  return { ...serviceVariables(set), KUBECONFIG, KUBECTL: join(PROGRAMS_DIR, "kubectl") };
}

async function keepCluster(set: ServiceSet): Promise<void> {
  const reason = set.missing.docker ?? set.missing.registry ?? whyNoCluster();
  if (reason) throw new Error(`No Kubernetes for tests: ${reason}`);
  await ensureCluster(clusterHomeOf(set));
}

async function main([first, ...rest]: string[]): Promise<number> {
  if (first === "--up") {
    const set = (await keptServices()) ?? (await start(keptDir));
    if (rest.includes("--kubernetes")) await keepCluster(set);
    const variables = Object.entries(variablesOf(set)).map(([name, value]) => `${name}=${value}`);
    console.log([...set.enter, "env", ...variables].join(" "));
    return 0;
  }
  if (first === "--down") {
    const set = readServices(keptDir);
    if (set) await stopServices(set);
    return 0;
  }
  if (first === "--exec") return runBesideServices(rest, process.env.INIT_CWD ?? process.cwd());
  if (first !== "--no-build") {
    const status = await run([process.execPath, "scripts/build.ts"], root);
    if (status !== 0) return status;
    // Under CI, a test that lacks a service would fail.
    if (first === "--quick") return run([...VITEST, ...QUICK_TESTS, ...rest], root, { CI: "" });
    if (first !== undefined) rest.unshift(first);
  }
  return runBesideServices([...VITEST, ...rest], root);
}

process.exit(await main(process.argv.slice(2)));
