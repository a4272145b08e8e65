import { existsSync, mkdirSync, mkdtempSync, rmSync, statfsSync } from "node:fs";
import { join } from "node:path";
import { untrustedSettings } from "../core/config/trust.ts";
import { BentoError, type ErrorCode, messageOf, toBentoError } from "../core/errors.ts";
import { TEMP_PREFIX } from "../core/fs/atomic.ts";
import { checkRemote } from "../core/oci/login.ts";
import { parseRemote } from "../core/oci/reference.ts";
import { findCredentials } from "../core/oci/registry/credentials.ts";
import { envOf, type Operation, operationOf } from "../core/operation.ts";
import { resolveEnv } from "../core/secrets/env/resolve.ts";
import { availableKeys, listKeys } from "../core/secrets/seal/keys.ts";
import { configuredRemote } from "../core/sync/sync.ts";
import { loadWorkspace, type Workspace } from "../core/workspace/workspace.ts";
import { parseProviderAddress, schemeOf } from "../providers/address.ts";
import { findProvider, providerSchemes } from "../providers/index.ts";

const PROBE_TIMEOUT_SECONDS = 10;

export interface Finding {
  /** Such as `store`, `docker://` or a repository. */
  subject: string;
  /** `unavailable`: it does not work, and nothing here has asked for it. */
  status: "ok" | "unavailable" | "failed";
  detail: string;
  code?: ErrorCode;
  hint?: string | undefined;
}

export interface DoctorOptions extends Operation {
  dir: string;
  /** Provider addresses and repositories. Default: the workspace in `dir`, its remote, and every provider. */
  targets?: readonly string[] | undefined;
}

/** Finds out what works from here. It leaves nothing behind but an empty store. */
export async function doctor(options: DoctorOptions): Promise<Finding[]> {
  const operation = operationOf(options);
  const findings = options.targets?.length
    ? await Promise.all(options.targets.map((target) => checkTarget(target, operation)))
    : (await Promise.all([checkWorkspace(options.dir, operation), checkProviders(operation)])).flat();
  options.signal?.throwIfAborted();
  return findings;
}

function failure(subject: string, error: unknown): Finding {
  const { code, message, hint } = toBentoError(error);
  return { subject, status: "failed", detail: message, code, hint };
}

async function attempt(subject: string, check: () => Promise<string> | string): Promise<Finding> {
  try {
    return { subject, status: "ok", detail: await check() };
  } catch (error) {
    return failure(subject, error);
  }
}

/** A service that hangs must not hold up the report, even if its provider ignores the signal. */
function probe(subject: string, operation: Operation, check: (operation: Operation) => Promise<string>) {
  const timeout = new AbortController();
  const signal = AbortSignal.any([timeout.signal, ...(operation.signal ? [operation.signal] : [])]);
  let timer: NodeJS.Timeout;
  const silence = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(() => {
      const hint = "Check the network, and any VPN or proxy.";
      reject(new BentoError("NETWORK", `No answer within ${PROBE_TIMEOUT_SECONDS} s`, { hint }));
      timeout.abort();
    }, PROBE_TIMEOUT_SECONDS * 1000);
  });
  const env = { BENTO_REGISTRY_RETRIES: "0", ...envOf(operation) };
  return attempt(subject, () => Promise.race([silence, check({ ...operation, env, signal })])).finally(() =>
    clearTimeout(timer),
  );
}

function checkTarget(target: string, operation: Operation): Promise<Finding> {
  return /^(?!(file|oci):)[^/]+:\/\//.test(target)
    ? checkProvider(target, operation)
    : checkRepository(target, operation);
}

function checkProvider(address: string, operation: Operation): Promise<Finding> {
  return probe(address, operation, async (probing) => {
    const definition = await findProvider(schemeOf(address), probing);
    const scope = address.endsWith("://") ? undefined : parseProviderAddress(address, definition, ".").scope;
    try {
      return await (await definition.connect(scope, probing)).check(probing);
    } catch (error) {
      if (scope !== undefined || !definition.scope || toBentoError(error).code !== "USAGE") throw error;
      throw new BentoError("USAGE", messageOf(error), { hint: `Run \`bento doctor ${address}${definition.scope}\`.` });
    }
  });
}

async function checkProviders(operation: Operation): Promise<Finding[]> {
  const { schemes, settingsError } = await providerSchemes(operation);
  const findings = await Promise.all(schemes.map((scheme) => checkProvider(`${scheme}://`, operation)));
  return [
    ...findings.map((finding) => (finding.status === "ok" ? finding : { ...finding, status: "unavailable" as const })),
    ...(settingsError ? [failure("plugins", settingsError)] : []),
  ];
}

function checkRepository(remote: string, operation: Operation): Promise<Finding> {
  return probe(remote, operation, async (probing) => {
    const reference = parseRemote(remote);
    await checkRemote(remote, { ...probing, access: "pull" });
    await checkRemote(remote, { ...probing, access: "push" }).catch((cause: BentoError) => {
      throw new BentoError(cause.code, `Pull works, push does not: ${cause.message}`, { hint: cause.hint, cause });
    });
    if (reference.kind !== "registry") return "Pull and push work";
    return `Pull and push work, ${(await findCredentials(reference.host, probing)) ? "with" : "without"} a login`;
  });
}

async function checkWorkspace(dir: string, operation: Operation): Promise<Finding[]> {
  let workspace: Workspace;
  try {
    workspace = loadWorkspace(dir, operation);
  } catch (error) {
    return [failure("workspace", error)];
  }
  const remote = configuredRemote(workspace);
  return Promise.all([
    attempt("workspace", () => describeWorkspace(workspace)),
    attempt("store", () => checkStore(workspace.store.root)),
    attempt("keys", () => checkKeys(workspace)),
    ...(workspace.settings.env ? [attempt("env", () => checkEnv(workspace, operation))] : []),
    ...(remote ? [checkRepository(remote, operation)] : []),
  ]);
}

function describeWorkspace({ dir, known, id, settings }: Workspace): string {
  const waiting = untrustedSettings(settings).length;
  return `${dir} ${known ? `is ${id}` : "has no checkpoint yet"}${waiting ? `; settings that wait for \`bento trust\`: ${waiting}` : ""}`;
}

function checkStore(root: string): string {
  try {
    if (!existsSync(root)) mkdirSync(root, { recursive: true, mode: 0o700 });
    rmSync(mkdtempSync(join(root, TEMP_PREFIX)), { recursive: true });
  } catch (cause) {
    const { code, message } = toBentoError(cause);
    throw new BentoError(code, `${root} cannot be written: ${message}`, {
      hint: "Set BENTO_STORE to another place.",
      cause,
    });
  }
  const { bavail, bsize } = statfsSync(root);
  return `${root} can be written, and has ${((bavail * bsize) / 1e9).toFixed(1)} GB free`;
}

function checkKeys({ env }: Workspace): string {
  const damaged: string[] = [];
  listKeys(env, (file) => damaged.push(file));
  if (damaged.length > 0) {
    throw new BentoError("CORRUPT", `Cannot read ${damaged.join(", ")}`, {
      hint: "Restore it from a backup: secrets that were sealed with it open with no other key.",
    });
  }
  const { length } = availableKeys({ env });
  return length > 0
    ? `Keys that open sealed secrets: ${length}`
    : "None yet; one is made when a secret is first sealed";
}

async function checkEnv({ settings, dir }: Workspace, operation: Operation): Promise<string> {
  const { values, failures } = await resolveEnv(settings, dir, operation);
  if (failures.length === 0) return `Variables that resolve: ${Object.keys(values).length}`;
  throw new BentoError("CONFIG", failures.map(({ name, reason }) => `${name}: ${reason}`).join("; "), {
    hint: "Log in to the tool that it names, or change the reference with `bento env set`.",
  });
}
