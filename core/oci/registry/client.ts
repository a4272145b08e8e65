import { BentoError, errno } from "../../errors.ts";
import { envOf } from "../../operation.ts";
import { DOCKER_HUB, type RegistryReference } from "../reference.ts";
import type { RemoteOperation } from "../repository.ts";
import { type Challenge, parseChallenges } from "./challenge.ts";
import { type Credentials, findCredentials } from "./credentials.ts";
import { readRefusal } from "./failure.ts";
import { isLoopback } from "./proxy.ts";
import { isHeaderSafe, requestToken, type Token } from "./token.ts";
import { expiryOf } from "./token-limits.ts";
import { createTransport, type HttpRequest, type HttpResponse, isNotTls } from "./transport.ts";

const MAX_REDIRECTS = 10;
/** A token is renewed after this share of its life, so that it does not run out under an upload. */
const TOKEN_USE = 0.75;

export interface RegistryRequest extends Omit<HttpRequest, "url"> {
  /** A path that starts with /v2/, or a URL that the registry gave. */
  to: string | URL;
  /** Access that this request needs beyond the client's. */
  scope?: string | undefined;
}

interface Grant {
  header: string | undefined;
  renewAt: number;
  token?: Token;
}

/** Requests to one repository, with scheme detection, login and redirects. */
export interface RegistryClient {
  /** Throws AUTH instead of returning a 401 or 403. */
  send(request: RegistryRequest): Promise<HttpResponse>;
  /** The login in use, once the registry has asked for one. */
  login(): Promise<{ credentials: Credentials | undefined; token: Token | undefined }>;
  close(): void;
}

export function openClient(
  { host, repository }: RegistryReference,
  access: "pull" | "push",
  operation: RemoteOperation,
): RegistryClient {
  const transport = createTransport(operation);
  const authority = host === DOCKER_HUB ? "registry-1.docker.io" : host;
  const [secure, plain] = [new URL(`https://${authority}`), new URL(`http://${authority}`)];
  const plainAnywhere = envOf(operation).BENTO_PLAINHTTP === "1";
  const mayBePlain = (url: URL): boolean => plainAnywhere || (isLoopback(secure) && isLoopback(url));
  const ownScope = `repository:${repository}:${access === "push" ? "pull,push" : "pull"}`;

  let base: URL | undefined = mayBePlain(plain) ? undefined : secure;
  let challenge: Challenge | undefined;
  let lookup: Promise<Credentials | undefined> | undefined;
  const grants = new Map<string, Promise<Grant>>();

  /** Follows redirects. Credentials go to the origin that they were meant for, and nowhere else. */
  async function follow(request: HttpRequest): Promise<HttpResponse> {
    const { authorization: _, ...anonymous } = request.headers ?? {};
    let url = request.url;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      if (url.protocol !== "https:" && !(url.protocol === "http:" && mayBePlain(url))) {
        throw new BentoError("NETWORK", `${host} points to ${url.protocol}//${url.host}, which is not HTTPS`, {
          hint: "To use plain HTTP on a network that you trust, set BENTO_PLAINHTTP=1.",
        });
      }
      const sameOrigin = url.origin === request.url.origin;
      const response = await transport.send({ ...request, url, headers: sameOrigin ? request.headers : anonymous });
      const location = response.header("location") ?? "";
      // A token request's form is a credential too.
      const movable = !(request.method === "POST" && request.body);
      if (![301, 302, 303, 307, 308].includes(response.status) || !movable || !URL.canParse(location, url.href)) {
        return response;
      }
      await response.discard();
      url = new URL(location, url);
    }
    throw new BentoError("NETWORK", `${host} redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Where plain HTTP is allowed, the registry may speak either. The likelier one is tried first. */
  async function firstContact(request: RegistryRequest): Promise<HttpResponse> {
    const attempt = async (origin: URL): Promise<HttpResponse> =>
      follow({ ...request, url: new URL(request.to, origin) });
    const settle = (origin: URL, response: HttpResponse): HttpResponse => {
      if (response.status < 500) base = origin;
      return response;
    };
    const causeOf = (error: unknown): string | undefined => errno((error as Error).cause);
    if (secure.port === "" && !isLoopback(secure)) {
      return attempt(secure).then(
        (response) => settle(secure, response),
        async (error) => {
          if (!isNotTls(error) && causeOf(error) !== "ECONNREFUSED") throw error;
          return settle(plain, await attempt(plain));
        },
      );
    }
    // A TLS server answers plain HTTP with a 400, or hangs up.
    const response = await attempt(plain).catch((error) => {
      if (causeOf(error) !== "ECONNRESET") throw error;
      return undefined;
    });
    if (response && response.status !== 400) return settle(plain, response);
    await response?.discard();
    return attempt(secure).then(
      (response) => settle(secure, response),
      async (error) => (isNotTls(error) ? settle(plain, await attempt(plain)) : Promise.reject(error)),
    );
  }

  async function credentials(): Promise<Credentials | undefined> {
    lookup ??= findCredentials(host, operation);
    return lookup;
  }

  async function refused(detail: string): Promise<BentoError> {
    const found = await credentials();
    const expiry = found?.registrytoken ? expiryOf(found.registrytoken) : undefined;
    if (expiry && expiry.getTime() < Date.now()) {
      return new BentoError("AUTH", `The token for ${host}/${repository} expired at ${expiry.toISOString()}`, {
        hint: `Run \`docker login ${host}\` here, or migrate again with --share-login.`,
      });
    }
    const what = found ? `refused the login to ${access}` : `needs a login to ${access}`;
    return new BentoError("AUTH", `${host} ${what} ${repository} (${detail})`, {
      hint: `Run \`docker login ${host}\`${found ? ", and check that the repository exists and the account may use it" : ""}.`,
    });
  }

  async function createGrant(asked: Challenge, scope: string): Promise<Grant> {
    const found = await credentials();
    const secret = found?.registrytoken ?? found?.auth?.trim();
    if (secret && !isHeaderSafe(secret)) throw await refused("the stored login is malformed");
    if (asked.scheme === "basic") return { header: found?.auth && `Basic ${found.auth.trim()}`, renewAt: Infinity };
    if (found?.registrytoken) return { header: `Bearer ${found.registrytoken}`, renewAt: Infinity };
    const token = await requestToken(follow, host, asked, scope.split(" "), found);
    if (!token) throw await refused("no token was issued");
    return { header: `Bearer ${token.value}`, renewAt: Date.now() + token.lifetimeMs * TOKEN_USE, token };
  }

  /** Parallel requests share one grant per scope. `rejected` is the one that the registry has just turned down. */
  async function grantFor(scope: string, rejected?: Grant): Promise<Grant | undefined> {
    if (!challenge) return undefined;
    const cached = grants.get(scope);
    const grant = await cached;
    if (grant && grant !== rejected && Date.now() < grant.renewAt) return grant;
    if (grants.get(scope) === cached) {
      // A helper may have a newer login by now.
      if (rejected) lookup = undefined;
      const created = createGrant(challenge, scope);
      grants.set(scope, created);
      created.catch(() => grants.delete(scope));
    }
    return grants.get(scope);
  }

  async function send(request: RegistryRequest): Promise<HttpResponse> {
    let scope = request.scope ? `${ownScope} ${request.scope}` : ownScope;
    let grant = await grantFor(scope);
    for (let renewals = 0; ; ) {
      const url = new URL(request.to, base ?? secure);
      const header = url.origin === base?.origin ? grant?.header : undefined;
      const headers = { ...request.headers, ...(header && { authorization: header }) };
      const response = await (base ? follow({ ...request, url, headers }) : firstContact(request));
      if (response.status !== 401 && response.status !== 403) return response;
      // Storage that a redirect led to gets no login, whatever it asks for.
      if (response.url.origin !== base?.origin) return response;

      const offered = parseChallenges(response.header("www-authenticate") ?? "");
      const asked = ["bearer", "basic"].flatMap((scheme) => offered.filter((one) => one.scheme === scheme))[0];
      const { text } = await readRefusal(response);
      if (response.status === 403 || !asked || (grant && renewals++ > 0)) throw await refused(text);
      challenge = asked;
      const wanted = grant && asked.parameters.get("scope");
      if (wanted) scope = [...new Set([...scope.split(" "), ...wanted.split(" ")])].join(" ");
      const next = await grantFor(scope, grant);
      if (!next?.header || (next.header === grant?.header && !next.token)) throw await refused(text);
      grant = next;
    }
  }

  return {
    send,
    async login() {
      return { token: (await grantFor(ownScope))?.token, credentials: challenge && (await credentials()) };
    },
    close: transport.close,
  };
}
