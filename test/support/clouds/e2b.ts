import { createHash, randomBytes } from "node:crypto";
import type Docker from "dockerode";
import type { components } from "e2b";
import { removeContainer } from "./containers.ts";
import { type Guest, serveEnvd } from "./envd.ts";
import { type Call, HttpError, rateLimiter, readJson, type StandInServer, sendJson, serve } from "./http.ts";
import { initRealEnvd, proxyToRealEnvd, realEnvd, realEnvdContainer } from "./real-envd.ts";
import { type BodyLog, bodyLog } from "./schema.ts";

type Schemas = components["schemas"];

export interface E2bSandbox extends Guest {
  id: string;
  template: string;
  metadata: Record<string, string>;
  state: "running" | "paused";
  autoPause: boolean;
  startedAt: Date;
  endAt: Date;
  accessToken: string;
  timer?: NodeJS.Timeout;
}

/** The Hobby plan's limits, which a test may change while the stand-in runs. */
export interface E2bLimits {
  concurrent: number;
  createsPerSecond: number;
  lifetimeSeconds: number;
  pageSize: number;
  envdVersion: string;
  /** How much faster than real time a command's deadline passes. */
  clockRate: number;
  /** False for a self-hosted cluster from before the routes that create and connect under /v2. */
  hasV2Routes: boolean;
}

export interface E2bStandIn extends StandInServer {
  /** Points the SDK, and so bento, at this server. */
  env: Record<string, string>;
  sandboxes: Map<string, E2bSandbox>;
  limits: E2bLimits;
  bodies: BodyLog;
  /** Makes a sandbox as another tool would. */
  create(body: Schemas["NewSandboxV2"]): Promise<E2bSandbox>;
  named(name: string): E2bSandbox | undefined;
  /** Ends a sandbox's time now: it pauses or dies, and nothing in it gets a signal. */
  expire(sandbox: E2bSandbox): Promise<void>;
  /** Makes it as if the sandbox had started so long ago that its plan leaves it `seconds`. */
  age(sandbox: E2bSandbox, seconds: number): void;
  pause(sandbox: E2bSandbox): Promise<void>;
  kill(sandbox: E2bSandbox): Promise<void>;
}

function isSignedUpload({ route, url: { searchParams } }: Call, { accessToken }: E2bSandbox): boolean {
  const signed = [searchParams.get("path"), "write", searchParams.get("username") ?? "", accessToken].join(":");
  const signature = `v1_${createHash("sha256").update(signed).digest("base64").replace(/=+$/, "")}`;
  return route === "POST /files" && searchParams.get("signature") === signature;
}

/** E2B's API and envd proxy. Each sandbox is a container of the image that `templates` gives for its template. */
export async function startE2b(docker: Docker, templates: Record<string, string>): Promise<E2bStandIn> {
  const apiKey = `e2b_${randomBytes(20).toString("hex")}`;
  const sandboxes = new Map<string, E2bSandbox>();
  const bodies = bodyLog('import type { components } from "e2b"; type Schemas = components["schemas"];');
  const allow = rateLimiter();
  const limits: E2bLimits = {
    concurrent: 20,
    createsPerSecond: 1,
    lifetimeSeconds: 3600,
    pageSize: 100,
    envdVersion: "0.6.4",
    clockRate: 1,
    hasV2Routes: true,
  };

  function checkLifetime(seconds: number): void {
    if (seconds <= limits.lifetimeSeconds) return;
    throw new HttpError(400, `Timeout cannot be greater than ${limits.lifetimeSeconds / 3600} hours`);
  }

  function checkQuota(): void {
    if ([...sandboxes.values()].filter(({ state }) => state === "running").length < limits.concurrent) return;
    throw new HttpError(429, `you have reached the maximum number of concurrent E2B sandboxes (${limits.concurrent})`);
  }

  function setDeadline(sandbox: E2bSandbox, seconds: number): void {
    const latest = sandbox.startedAt.getTime() + limits.lifetimeSeconds * 1000;
    sandbox.endAt = new Date(Math.min(Date.now() + seconds * 1000, latest));
    clearTimeout(sandbox.timer);
    sandbox.timer = setTimeout(() => expire(sandbox), sandbox.endAt.getTime() - Date.now());
  }

  function disconnect(sandbox: E2bSandbox): void {
    clearTimeout(sandbox.timer);
    for (const response of sandbox.connections) response.destroy();
  }

  async function pause(sandbox: E2bSandbox, keepMemory = true): Promise<void> {
    sandbox.state = "paused";
    disconnect(sandbox);
    if (!keepMemory) {
      await sandbox.container.kill();
      await sandbox.container.start();
      if (realEnvd) await initRealEnvd(sandbox, sandbox.accessToken);
    }
    await sandbox.container.pause();
  }

  async function kill(sandbox: E2bSandbox): Promise<void> {
    sandboxes.delete(sandbox.id);
    disconnect(sandbox);
    await removeContainer(sandbox.container);
  }

  function expire(sandbox: E2bSandbox): Promise<void> {
    return sandbox.autoPause ? pause(sandbox) : kill(sandbox);
  }

  async function create(body: Schemas["NewSandboxV2"]): Promise<E2bSandbox> {
    const image = templates[body.templateID];
    if (!image) throw new HttpError(404, `template '${body.templateID}' not found`);
    checkLifetime(body.timeout ?? 300);
    checkQuota();
    const container = await docker.createContainer({
      Image: image,
      User: "root",
      Entrypoint: ["/usr/bin/envd"],
      Cmd: ["infinity"],
      HostConfig: { Init: true },
      ...realEnvdContainer,
    });
    await container.start();
    const sandbox: E2bSandbox = {
      id: `i${randomBytes(10).toString("hex")}`,
      template: body.templateID,
      metadata: body.metadata ?? {},
      env: body.envVars ?? {},
      autoPause: body.autoPause ?? false,
      state: "running",
      startedAt: new Date(),
      endAt: new Date(),
      accessToken: randomBytes(16).toString("hex"),
      container,
      processes: new Map(),
      connections: new Set(),
    };
    if (realEnvd) await initRealEnvd(sandbox, sandbox.accessToken);
    setDeadline(sandbox, body.timeout ?? 300);
    sandboxes.set(sandbox.id, sandbox);
    return sandbox;
  }

  async function connect(sandbox: E2bSandbox, seconds: number): Promise<number> {
    checkLifetime(seconds);
    if (sandbox.state === "running") {
      if (Date.now() + seconds * 1000 > sandbox.endAt.getTime()) setDeadline(sandbox, seconds);
      return 200;
    }
    checkQuota();
    await sandbox.container.unpause();
    Object.assign(sandbox, { state: "running", startedAt: new Date() });
    setDeadline(sandbox, seconds);
    return 201;
  }

  function identity({ id, template }: E2bSandbox) {
    return { sandboxID: id, templateID: template, alias: template, clientID: "", envdVersion: limits.envdVersion };
  }

  function connection(sandbox: E2bSandbox): Schemas["Sandbox"] {
    return { ...identity(sandbox), envdAccessToken: sandbox.accessToken };
  }

  function listed(sandbox: E2bSandbox): Schemas["ListedSandbox"] {
    const { metadata, state, startedAt, endAt } = sandbox;
    const times = { startedAt: startedAt.toISOString(), endAt: endAt.toISOString() };
    return { ...identity(sandbox), ...times, metadata, state, cpuCount: 2, memoryMB: 512, diskSizeMB: 10240 };
  }

  function list({ url, response }: Call): void {
    const wanted = [...new URLSearchParams(url.searchParams.get("metadata") ?? "")];
    const states = url.searchParams.get("state")?.split(",") ?? ["running", "paused"];
    const matches = [...sandboxes.values()].filter(
      ({ metadata, state }) =>
        states.includes(state) &&
        wanted.every(([key, value]) => metadata[decodeURIComponent(key)] === decodeURIComponent(value)),
    );
    const from = Number(url.searchParams.get("nextToken") ?? 0);
    const to = from + limits.pageSize;
    const page = matches.slice(from, to).map(listed);
    bodies.record('Schemas["ListedSandbox"][]', page);
    sendJson(response, 200, page, to < matches.length ? { "x-next-token": String(to) } : {});
  }

  async function read<Name extends keyof Schemas>({ request }: Call, name: Name): Promise<Schemas[Name]> {
    const body = await readJson<Schemas[Name]>(request);
    bodies.record(`Schemas["${name}"]`, body);
    return body;
  }

  async function serveApi(call: Call): Promise<void> {
    const { request, response, route } = call;
    if (request.headers["x-api-key"] !== apiKey) throw new HttpError(401, "Invalid API key");
    if (route === "GET /v2/sandboxes") return list(call);
    if (!limits.hasV2Routes && route.startsWith("POST /v2/")) {
      if (route === "POST /v2/sandboxes") throw new HttpError(400, "validation error: method not allowed");
      throw new HttpError(404, "validation error: no matching operation was found");
    }
    if (route === "POST /v2/sandboxes") {
      const body = await read(call, "NewSandboxV2");
      if (!allow("create", limits.createsPerSecond, 1)) throw new HttpError(429, "Rate limit exceeded");
      return sendJson(response, 201, connection(await create(body)));
    }
    const id = /\/sandboxes\/([^/]+)/.exec(route)?.[1] ?? "";
    if (!/^[a-z0-9]+$/.test(id)) throw new HttpError(400, "Invalid sandbox ID");
    const sandbox = sandboxes.get(id);
    if (!sandbox) throw new HttpError(404, `sandbox "${id}" doesn't exist or you don't have access to it`);
    switch (route.replace(id, "ID")) {
      case "GET /sandboxes/ID": {
        const lifecycle = { onTimeout: sandbox.autoPause ? "pause" : "kill", autoResume: false };
        bodies.record('Schemas["SandboxDetail"]', { ...listed(sandbox), lifecycle });
        return sendJson(response, 200, { ...listed(sandbox), lifecycle });
      }
      case "DELETE /sandboxes/ID":
        await kill(sandbox);
        return sendJson(response, 204);
      case "POST /v2/sandboxes/ID/connect": {
        const { timeout = 300 } = await read(call, "ConnectSandboxV2");
        return sendJson(response, await connect(sandbox, timeout), connection(sandbox));
      }
      case "POST /sandboxes/ID/timeout": {
        const { timeout } = await read(call, "SandboxTimeoutRequest");
        if (sandbox.state === "paused") throw new HttpError(404, "sandbox not found");
        setDeadline(sandbox, timeout);
        return sendJson(response, 204);
      }
      case "POST /sandboxes/ID/pause": {
        const { memory } = await read(call, "SandboxPauseRequest");
        if (sandbox.state === "paused") throw new HttpError(409, "sandbox is already paused");
        await pause(sandbox, memory);
        return sendJson(response, 204);
      }
      default:
        throw new HttpError(404, `no route ${route}`);
    }
  }

  async function serveProxy(call: Call): Promise<void> {
    const sandbox = sandboxes.get(String(call.request.headers["e2b-sandbox-id"]));
    if (sandbox?.state !== "running") throw new HttpError(502, "The sandbox was not found");
    sandbox.connections.add(call.response);
    call.response.on("close", () => sandbox.connections.delete(call.response));
    if (realEnvd) return proxyToRealEnvd(sandbox, call);
    const hasToken = call.request.headers["x-access-token"] === sandbox.accessToken;
    if (!hasToken && !isSignedUpload(call, sandbox)) throw new HttpError(401, "unauthorized access");
    await serveEnvd(sandbox, call, limits);
  }

  const server = await serve(
    (call) => (call.request.headers["e2b-sandbox-id"] ? serveProxy(call) : serveApi(call)),
    ({ status, message }) => ({ code: status, message }),
  );
  return {
    ...server,
    env: { E2B_API_KEY: apiKey, E2B_API_URL: server.url, E2B_SANDBOX_URL: server.url },
    sandboxes,
    limits,
    bodies,
    create,
    expire,
    age(sandbox, seconds) {
      sandbox.startedAt = new Date(Date.now() - (limits.lifetimeSeconds - seconds) * 1000);
      setDeadline(sandbox, seconds);
    },
    pause,
    kill,
    named: (name) => [...sandboxes.values()].find(({ metadata }) => Object.values(metadata).includes(name)),
    async close() {
      await server.close();
      await Promise.all([...sandboxes.values()].map(kill));
    },
  };
}
