import { execFile } from "node:child_process";
import { join } from "node:path";
import * as z from "zod/mini";
import { BentoError, errno } from "../../errors.ts";
import { homeDir } from "../../fs/locations.ts";
import { readUserText } from "../../fs/text.ts";
import { type Env, envOf } from "../../operation.ts";
import { canonicalHost, DOCKER_HUB } from "../reference.ts";
import type { RemoteOperation } from "../repository.ts";
import { expiryOf } from "./token-limits.ts";

/** A login, with the keys of an `auths` entry in Docker's config.json. */
export interface Credentials {
  /** `user:password` in base64. */
  auth?: string | undefined;
  /** Exchanged for access tokens. */
  identitytoken?: string | undefined;
  /** An access token, sent as it is. */
  registrytoken?: string | undefined;
}

/** Names the file of a login that a controller handed to a sidecar. The sandbox's own logins come after it. */
export const HANDED_LOGIN_VARIABLE = "BENTO_HANDED_LOGIN";

const HUB_LOGIN_KEY = "https://index.docker.io/v1/";
const HELPER_TIMEOUT_MS = 60_000;

const text = z.optional(z.string());
const loginSchema = z.object({ auth: text, username: text, password: text, identitytoken: text, registrytoken: text });
const configSchema = z.object({
  auths: z.nullish(z.record(z.string(), loginSchema)),
  credHelpers: z.nullish(z.record(z.string(), z.string())),
  credsStore: text,
  /** Ours, and unknown to Docker: the private CAs that a controller handed over, as PEM. */
  bentoAuthorities: text,
});
const helperReplySchema = z.object({ Username: z.string(), Secret: z.string() });

export function dockerConfigDir(env: Env): string {
  return env.DOCKER_CONFIG || join(homeDir(env), ".docker");
}

/** The key under which Docker files a registry's login. */
export function loginKey(host: string): string {
  return host === DOCKER_HUB ? HUB_LOGIN_KEY : host;
}

/** Gives no reason for a failure, because a JSON error quotes the text around it. */
export function parseSecretJson<T>(json: string, schema: z.ZodMiniType<T>): T | undefined {
  try {
    return schema.parse(JSON.parse(json));
  } catch {
    return undefined;
  }
}

function entryFor<T>(entries: Record<string, T> | null | undefined, host: string): T | undefined {
  const keys = Object.keys(entries ?? {});
  const key =
    keys.find((key) => key === loginKey(host)) ??
    keys.find((key) => canonicalHost(key.replace(/^https?:\/\//, "").replace(/\/.*/, "")) === host);
  return key === undefined ? undefined : entries?.[key];
}

function basic(username: string, password: string): string {
  return Buffer.from(`${username}:${password}`).toString("base64");
}

/** A helper that fails is reported and passed over: the repository may be public. */
function askHelper(helper: string, host: string, operation: RemoteOperation): Promise<Credentials | undefined> {
  const program = `docker-credential-${helper}`;
  const options = { env: envOf(operation), timeout: HELPER_TIMEOUT_MS, signal: operation.signal };
  return new Promise((resolve) => {
    const child = execFile(program, ["get"], options, (error, stdout, stderr) => {
      const reply = error ? undefined : parseSecretJson(stdout, helperReplySchema);
      if (reply) {
        const { Username: user, Secret: secret } = reply;
        if (secret === "") return resolve(undefined);
        return resolve(user === "<token>" ? { identitytoken: secret } : { auth: basic(user, secret) });
      }
      if (!/credentials not found/i.test(stdout + stderr)) {
        const failure = `failed: ${(stderr || stdout).trim().slice(0, 200) || "no answer"}`;
        const reason = errno(error) === "ENOENT" ? "is not installed" : error ? failure : "gave no login";
        operation.onNote?.(`The credential helper ${program} ${reason}`);
      }
      resolve(undefined);
    });
    child.stdin?.on("error", () => {}).end(loginKey(host));
  });
}

async function fromConfig(
  json: string | undefined,
  source: string,
  host: string,
  operation: RemoteOperation,
): Promise<Credentials | undefined> {
  if (!json?.trim()) return undefined;
  const config = parseSecretJson(json, configSchema);
  if (!config) {
    throw new BentoError("CONFIG", `${source} is not a valid Docker configuration`, {
      hint: "Repair its JSON, or remove it and run `docker login` again.",
    });
  }
  const helper = entryFor(config.credHelpers, host) ?? config.credsStore;
  const fromHelper = helper ? await askHelper(helper, host, operation) : undefined;
  if (fromHelper) return fromHelper;
  const { username, password, ...stored } = entryFor(config.auths, host) ?? {};
  if (username && password) stored.auth ||= basic(username, password);
  return stored.auth || stored.identitytoken || stored.registrytoken ? stored : undefined;
}

function keptLogin(env: Env): string | undefined {
  const file = env[HANDED_LOGIN_VARIABLE];
  return file ? readUserText(file) : undefined;
}

/** The private CAs that came with a handed-over login. They also serve for the registry's token service and storage. */
export function handedAuthorities(operation: RemoteOperation): string | undefined {
  const file = join(dockerConfigDir(envOf(operation)), "config.json");
  const configs = [operation.dockerConfig, keptLogin(envOf(operation)), readUserText(file)];
  return configs.map((json) => parseSecretJson(json ?? "", configSchema)?.bentoAuthorities).find(Boolean);
}

/** The login in `dockerConfig`, and never this machine's own. */
export function handedCredentials(host: string, operation: RemoteOperation): Promise<Credentials | undefined> {
  return fromConfig(operation.dockerConfig, "The login that was handed over", host, operation);
}

/** The login for a registry, found as Docker finds it. */
export async function findCredentials(host: string, operation: RemoteOperation): Promise<Credentials | undefined> {
  const env = envOf(operation);
  const file = join(dockerConfigDir(env), "config.json");
  const handed = await handedCredentials(host, operation);
  if (handed) return handed;
  const kept = await handedCredentials(host, { ...operation, dockerConfig: keptLogin(env) });
  const expiry = kept?.registrytoken ? expiryOf(kept.registrytoken) : undefined;
  if (kept && !(expiry && expiry.getTime() < Date.now())) return kept;
  return (
    (await fromConfig(env.DOCKER_AUTH_CONFIG, "DOCKER_AUTH_CONFIG", host, operation)) ??
    (await fromConfig(readUserText(file), file, host, operation)) ??
    kept
  );
}
