import type { BentoError } from "../errors.ts";
import { envOf } from "../operation.ts";
import { parseRemote, type RegistryReference } from "./reference.ts";
import { privateAuthorities } from "./registry/certificates.ts";
import { openClient, type RegistryClient } from "./registry/client.ts";
import { type Credentials, loginKey } from "./registry/credentials.ts";
import { failureOf } from "./registry/failure.ts";
import { ping } from "./registry/repository.ts";
import { retrying } from "./registry/retry.ts";
import { expiryOf, isLimited } from "./registry/token-limits.ts";
import { type RemoteOperation, withRepository } from "./repository.ts";

export interface LoginOptions extends RemoteOperation {
  access: "pull" | "push";
  /** Passes the login itself instead of a token. A sidecar needs this, since tokens expire. */
  durable?: boolean | undefined;
  /** Passes the login itself where no limited token can be had. */
  shareLogin?: boolean | undefined;
}

export interface DelegatedLogin {
  /** A Docker `config.json` for this one registry: the `dockerConfig` option, or a 0600 file in DOCKER_CONFIG. */
  dockerConfig: string | undefined;
  /** Set when it holds a token, which opens this repository only. */
  expiresAt?: Date | undefined;
  /** Why it holds no login, although the registry needs one. */
  withheld?: string | undefined;
}

/** A shorter password could turn up in a token by chance. */
const SHORTEST_SECRET = 8;

async function withClient<T>(
  remote: string,
  options: LoginOptions,
  work: (client: RegistryClient, reference: RegistryReference) => Promise<T>,
): Promise<T | undefined> {
  const reference = parseRemote(remote);
  if (reference.kind !== "registry") return undefined;
  const client = openClient(reference, options.access, options);
  try {
    return await retrying(options, () => work(client, reference));
  } finally {
    client.close();
  }
}

function secretsOf({ auth = "", identitytoken = "" }: Credentials): string[] {
  const password = Buffer.from(auth, "base64")
    .toString()
    .replace(/^[^:]*:/, "");
  const encoded = Buffer.from(password).toString("base64").replace(/=+$/, "");
  return [auth, identitytoken, password, encoded].filter((secret) => secret.length >= SHORTEST_SECRET);
}

/** What a sandbox needs to use a repository in our name: a login, and a private CA. Undefined when it needs nothing. */
export function delegateLogin(remote: string, options: LoginOptions): Promise<DelegatedLogin | undefined> {
  return withClient(remote, options, async (client, { host, repository }) => {
    const { protocol } = await ping(client);
    // Some registries ask for a login only inside a repository, or only for writing.
    if (!(await client.login()).credentials) {
      await (await client.send({ method: "GET", to: `/v2/${repository}/tags/list?n=1` })).discard();
    }
    if (!(await client.login()).credentials && options.access === "push") await tryUpload(client, repository);
    const { credentials, token } = await client.login();
    const bentoAuthorities = protocol === "https:" ? privateAuthorities(host, envOf(options)) : undefined;
    const configWith = (login?: Credentials): string | undefined =>
      (login || bentoAuthorities) &&
      JSON.stringify({ auths: login ? { [loginKey(host)]: login } : {}, bentoAuthorities });

    if (!credentials) return bentoAuthorities ? { dockerConfig: configWith() } : undefined;
    if (token && !options.durable && isLimited(token.value, { ...options, repository }, secretsOf(credentials))) {
      return { dockerConfig: configWith({ registrytoken: token.value }), expiresAt: expiryOf(token.value) };
    }
    if (options.durable || options.shareLogin) return { dockerConfig: configWith(credentials) };
    const withheld = token
      ? `nothing shows that a token from ${host} opens only this repository`
      : `${host} takes only this machine's own login`;
    return { dockerConfig: configWith(), withheld };
  });
}

/** Starts an upload and cancels it. Resolves to the failure, if the registry will not start one. */
async function tryUpload(client: RegistryClient, repository: string): Promise<BentoError | undefined> {
  const started = await client.send({ method: "POST", to: `/v2/${repository}/blobs/uploads/` });
  if (started.status !== 202) return failureOf(started, `start an upload to ${repository}`);
  await started.discard();
  const location = started.header("location");
  // Not every registry can cancel an upload; they all let an empty one expire.
  if (location && URL.canParse(location, started.url.href)) {
    await client.send({ method: "DELETE", to: new URL(location, started.url) }).then(
      (response) => response.discard(),
      () => {},
    );
  }
  return undefined;
}

/** Fails with the cause unless the remote answers and grants the access. It stores nothing. */
export async function checkRemote(remote: string, options: LoginOptions): Promise<void> {
  // First, because some registries refuse to be read until an upload has made the repository.
  if (options.access === "push") {
    await withClient(remote, options, async (client, { repository }) => {
      const failure = await tryUpload(client, repository);
      if (failure) throw failure;
    });
  }
  await withRepository(parseRemote(remote), options.access, options, (repository) => repository.resolve("latest"));
}
