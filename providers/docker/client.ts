import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type Docker from "dockerode";
import { BentoError, errno, messageOf } from "../../core/errors.ts";
import { homeDir } from "../../core/fs/locations.ts";
import type { Env } from "../../core/operation.ts";

export interface DockerClient {
  readonly api: Docker;
  /** As in DOCKER_HOST. */
  readonly host: string;
  /** Runs a request, and words its failure as "Cannot `action`: why". */
  call<T>(action: string, request: () => Promise<T>): Promise<T>;
}

interface Endpoint {
  host: string;
  /** Holds ca.pem, cert.pem and key.pem. */
  certificates?: string;
}

export async function connectDocker(env: Env): Promise<DockerClient> {
  const endpoint = findEndpoint(env);
  const options = clientOptions(endpoint, env);
  const { default: Dockerode } = await import("dockerode");
  return {
    api: new Dockerode(options),
    host: endpoint.host,
    async call(action, request) {
      try {
        return await request();
      } catch (error) {
        throw explain(error, action, endpoint.host);
      }
    },
  };
}

/** For `.catch`: makes a reply with one of these HTTP statuses no error. */
export function ignoreStatus(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (!statuses.includes(statusOf(error) ?? 0)) throw error;
    return undefined;
  };
}

/** The order of Docker's own client: DOCKER_HOST, the current context, the usual socket. */
export function findEndpoint(env: Env, platform: NodeJS.Platform = process.platform): Endpoint {
  const configDir = env.DOCKER_CONFIG || join(homeDir(env), ".docker");
  if (env.DOCKER_HOST) {
    const certificates = env.DOCKER_CERT_PATH || (env.DOCKER_TLS_VERIFY ? configDir : undefined);
    return { host: env.DOCKER_HOST, certificates };
  }
  const context = env.DOCKER_CONTEXT || readJson<{ currentContext?: string }>(configDir, "config.json")?.currentContext;
  if (context && context !== "default") return contextEndpoint(configDir, context);
  return { host: platform === "win32" ? "npipe:////./pipe/docker_engine" : "unix:///var/run/docker.sock" };
}

function contextEndpoint(configDir: string, context: string): Endpoint {
  const id = createHash("sha256").update(context).digest("hex");
  const meta = readJson<{ Endpoints?: { docker?: { Host?: string } } }>(configDir, `contexts/meta/${id}/meta.json`);
  const host = meta?.Endpoints?.docker?.Host;
  if (!host) {
    throw new BentoError("CONFIG", `The Docker context "${context}" does not exist`, {
      hint: "See `docker context ls`.",
    });
  }
  const certificates = join(configDir, "contexts", "tls", id, "docker");
  return { host, certificates: existsSync(certificates) ? certificates : undefined };
}

/** Every key is set, because dockerode fills a missing one from this process's environment. */
function clientOptions({ host, certificates }: Endpoint, env: Env): Docker.DockerOptions {
  const unset = {
    host: undefined,
    port: undefined,
    ca: undefined,
    cert: undefined,
    key: undefined,
    timeout: undefined,
  };
  const socketPath = /^(?:unix|npipe):\/\/(.+)/.exec(host)?.[1];
  if (socketPath) return { ...unset, protocol: "http", socketPath };
  const text = host.includes("://") ? host : `tcp://${host}`;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname || !["tcp:", "http:", "https:", "ssh:"].includes(url.protocol)) {
    throw new BentoError("CONFIG", `"${host}" is not the address of a Docker daemon`, {
      hint: "Set DOCKER_HOST to unix:///PATH, tcp://HOST:PORT or ssh://USER@HOST.",
    });
  }
  if (url.protocol === "ssh:") {
    const login = { username: url.username, sshOptions: { agent: env.SSH_AUTH_SOCK } };
    return { ...unset, ...login, protocol: "ssh", host: url.hostname, port: url.port || 22 };
  }
  if (!certificates && url.protocol !== "https:") {
    return { ...unset, protocol: "http", host: url.hostname, port: url.port || 2375 };
  }
  const [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map((name) =>
    certificates && existsSync(join(certificates, name)) ? readFileSync(join(certificates, name)) : undefined,
  );
  return { ...unset, ca, cert, key, protocol: "https", host: url.hostname, port: url.port || 2376 };
}

function readJson<T>(dir: string, path: string): T | undefined {
  const file = join(dir, path);
  if (!existsSync(file)) return undefined;
  try {
    return JSON.parse(readFileSync(file, "utf8"));
  } catch (cause) {
    throw new BentoError("CONFIG", `Cannot read ${file}: ${messageOf(cause)}`, { cause });
  }
}

function statusOf(error: unknown): number | undefined {
  return (error as { statusCode?: number } | undefined)?.statusCode;
}

function explain(cause: unknown, action: string, host: string): BentoError {
  if (cause instanceof BentoError) return cause;
  if (cause instanceof Error && cause.name === "AbortError") return new BentoError("ABORTED", "Interrupted", { cause });
  const status = statusOf(cause);
  if (status !== undefined) {
    const reason = messageOf(cause).replace(/^\(HTTP code \d+\).*? - /s, "");
    const code = ({ 401: "AUTH", 403: "AUTH", 404: "NOT_FOUND", 409: "CONFLICT" } as const)[status] ?? "PROVIDER";
    return new BentoError(code, `Cannot ${action}: ${reason.trim()}`, { cause });
  }
  if (errno(cause) === "EACCES") {
    return new BentoError("AUTH", `This user may not use the Docker daemon at ${host}`, {
      hint: "Join the docker group, or point DOCKER_HOST at a daemon of your own.",
      cause,
    });
  }
  return new BentoError("PROVIDER", `Cannot reach the Docker daemon at ${host} (${errno(cause) ?? messageOf(cause)})`, {
    hint: "Start Docker, or point DOCKER_HOST at a daemon that runs.",
    cause,
  });
}
