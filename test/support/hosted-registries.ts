// What hosted registries do and distribution does not, played by a server in front of it.
import { randomBytes } from "node:crypto";
import { buffer } from "node:stream/consumers";
import { type Exchange, interpose } from "./interposer.ts";
import { services } from "./services.ts";

function refuse({ response }: Exchange, status: number, code: string, message: string, headers = {}): void {
  response.writeHead(status, { "content-type": "application/json", ...headers });
  response.end(JSON.stringify({ errors: [{ code, message }] }));
}

export const IMMUTABLE_REFUSALS = {
  ECR: [400, "TAG_INVALID", "The image tag already exists and cannot be overwritten because the tag is immutable."],
  Harbor: [412, "PRECONDITION", "Failed to process request due to the tag being configured as immutable."],
  "Docker Hub": [403, "DENIED", "requested access to the resource is denied"],
} as const;

/** Refuses a manifest for a tag that exists, even the one that it has. */
export async function immutableRegistry(kind: keyof typeof IMMUTABLE_REFUSALS) {
  const front = await interpose(services.registry);
  const written = new Set<string>();
  front.handle = (exchange) => {
    const { line, pass } = exchange;
    if (!/^PUT .*\/manifests\/[^:]+$/.test(line)) return pass();
    if (written.has(line)) return refuse(exchange, ...IMMUTABLE_REFUSALS[kind]);
    written.add(line);
    pass();
  };
  return front;
}

/** Counts each GET of a manifest, as Docker Hub does. `announces` is for its headers. */
export async function meteredRegistry(limit: number, announces = true) {
  const front = Object.assign(await interpose(services.registry), { spent: 0 });
  front.handle = (exchange) => {
    const { line, pass } = exchange;
    if (!/^(GET|HEAD) .*\/manifests\//.test(line)) return pass();
    if (line.startsWith("GET") && ++front.spent > limit) {
      return refuse(exchange, 429, "TOOMANYREQUESTS", "You have reached your pull rate limit.");
    }
    const remaining = Math.max(0, limit - front.spent);
    const headers = { "ratelimit-limit": `${limit};w=21600`, "ratelimit-remaining": `${remaining};w=21600` };
    pass(announces ? { headers } : {});
  };
  return front;
}

const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString("base64url");
export const webToken = (claims: object): string => `${encode({ alg: "none" })}.${encode(claims)}.c2ln`;

/**
 * A registry with a token service. A token gets no access to a repository that does not exist, unless it is for pushing.
 * Quay then makes the repository at once, and Docker Hub at its first manifest. `GHCR` returns the password as the token.
 */
export async function tokenRegistry(kind: "Quay" | "Docker Hub" | "GHCR", upstream = services.registry) {
  const front = await interpose(upstream, services.gateway);
  const password = randomBytes(12).toString("hex");
  const auth = btoa(`me:${password}`);
  const existing = new Set<string>();
  const grants = new Map<string, string[]>();

  function issue(scopes: string[]): string {
    if (kind === "GHCR") return btoa(password);
    const access = scopes.map((scope) => {
      const [type, name, asked] = scope.split(":");
      if (kind === "Quay" && asked.includes("push")) existing.add(name);
      return { type, name, actions: existing.has(name) || asked.includes("push") ? asked.split(",") : [] };
    });
    const token = webToken({ exp: Math.floor(Date.now() / 1000) + 300, jti: grants.size, access });
    grants.set(
      token,
      access.flatMap(({ name, actions }) => actions.map((action) => `${name}:${action}`)),
    );
    return token;
  }

  front.handle = async (exchange) => {
    const { request, response, line, pass } = exchange;
    const url = new URL(request.url, "http://registry");
    if (url.pathname === "/token") {
      if (request.headers.authorization !== `Basic ${auth}`) return response.writeHead(401).end();
      return response.end(JSON.stringify({ token: issue(url.searchParams.getAll("scope")), expires_in: 300 }));
    }
    const token = request.headers.authorization?.replace("Bearer ", "");
    const name = /^\/v2\/(.+)\/(manifests|blobs|tags|referrers)\//.exec(url.pathname)?.[1];
    const action = /^(GET|HEAD)/.test(line) ? "pull" : "push";
    const granted = grants.get(token);
    if (kind === "GHCR" ? token === btoa(password) : granted && (!name || granted.includes(`${name}:${action}`))) {
      if (/^PUT .*\/manifests\//.test(line)) existing.add(name);
      return pass();
    }
    await buffer(request);
    const challenge = `Bearer realm="http://${front.host}/token",service="test"`;
    refuse(exchange, 401, "UNAUTHORIZED", "authentication required", { "www-authenticate": challenge });
  };
  return Object.assign(front, { password, auth, dockerConfig: JSON.stringify({ auths: { [front.host]: { auth } } }) });
}
