import { parseRemote } from "./reference.ts";
import { openClient, type RegistryClient } from "./registry/client.ts";
import { loginKey } from "./registry/credentials.ts";
import { failureOf } from "./registry/failure.ts";
import { ping } from "./registry/repository.ts";
import { retrying } from "./registry/retry.ts";
import { type RemoteOperation, withRepository } from "./repository.ts";

export interface LoginOptions extends RemoteOperation {
  access: "pull" | "push";
  /** Passes the login itself instead of a token. A sidecar needs this, since tokens expire. */
  durable?: boolean | undefined;
}

export interface DelegatedLogin {
  /** A Docker `config.json` for this one registry: the `dockerConfig` option, or a 0600 file in DOCKER_CONFIG. */
  dockerConfig: string;
  /** Set when it holds a token, which opens this repository only. */
  expiresAt?: Date | undefined;
}

async function withSession<T>(
  remote: string,
  options: LoginOptions,
  work: (client: RegistryClient, host: string, path: string) => Promise<T>,
): Promise<T | undefined> {
  const reference = parseRemote(remote);
  if (reference.kind !== "registry") return undefined;
  const client = openClient(reference, options.access, options);
  try {
    return await retrying(options, () => work(client, reference.host, `/v2/${reference.repository}`));
  } finally {
    client.close();
  }
}

/** What a sandbox needs to use a repository in our name. Undefined when it needs nothing. */
export function delegateLogin(remote: string, options: LoginOptions): Promise<DelegatedLogin | undefined> {
  return withSession(remote, options, async (client, host, path) => {
    await ping(client);
    // Some registries ask for a login only inside a repository.
    if (!(await client.login()).credentials)
      await (await client.send({ method: "GET", to: `${path}/tags/list?n=1` })).discard();
    const { credentials, token } = await client.login();
    if (!credentials) return undefined;
    const short = options.durable ? undefined : token;
    return {
      dockerConfig: JSON.stringify({
        auths: { [loginKey(host)]: short ? { registrytoken: short.value } : credentials },
      }),
      expiresAt: short && new Date(Date.now() + short.lifetimeMs),
    };
  });
}

/** Fails with the cause unless the remote answers and grants the access. It stores nothing. */
export async function checkRemote(remote: string, options: LoginOptions): Promise<void> {
  await withRepository(parseRemote(remote), options.access, options, (repository) => repository.resolve("latest"));
  if (options.access === "pull") return;
  await withSession(remote, options, async (client, _host, path) => {
    const started = await client.send({ method: "POST", to: `${path}/blobs/uploads/` });
    if (started.status !== 202) throw await failureOf(started, `start an upload to ${remote}`);
    await started.discard();
    const location = started.header("location");
    // Not every registry can cancel an upload; they all let an empty one expire.
    if (location && URL.canParse(location, started.url.href)) {
      await client.send({ method: "DELETE", to: new URL(location, started.url) }).then(
        (response) => response.discard(),
        () => {},
      );
    }
  });
}
