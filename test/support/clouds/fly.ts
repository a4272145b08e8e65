import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type Docker from "dockerode";
import type { CreateVolumeRequest, Machine, StopRequest, Volume } from "fly-admin/dist/lib/types.js";
import { runIn } from "./containers.ts";
import {
  bootMachine,
  destroyMachine,
  type FlyConfig,
  type FlyMachine,
  resumeMachine,
  stopMachine,
  suspendMachine,
} from "./fly-machine.ts";
import { type Call, HttpError, rateLimiter, readJson, type StandInServer, sendJson, serve } from "./http.ts";
import { type BodyLog, bodyLog } from "./schema.ts";

/** fly-admin's declarations, plus the two fields that Fly's Go client has gained since they were generated. */
const DECLARATIONS = `
import type * as Api from "fly-admin/dist/lib/types.js";
type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type Config = Omit<Api.ApiMachineConfig, "files"> & { image: string; files?: (Api.ApiFile & { mode?: number })[] };
type CreateMachine = Json<Omit<Api.CreateMachineRequest, "config"> & { config: Config }>;
type Exec = Api.MachineExecRequest & { stdin?: string };`;

const REGIONS = ["ams", "fra", "iad", "syd"];
const MAX_STDIN_BYTES = 1_000_000;

interface CreateMachine {
  name?: string;
  region?: string;
  config: FlyConfig;
}

/** Fly's limits, which a test may change while the stand-in runs. */
export interface FlyLimits {
  /** Per action and Machine, with a burst of three. Reading a Machine gets five times as much. */
  requestsPerSecond: number;
  machines: number;
  execSeconds: number;
  waitSeconds: number;
  /** Reports differ on whether exec passes `stdin` on. Either way it answers 200. */
  execStdin: boolean;
}

export interface FlyStandIn extends StandInServer {
  /** Points bento at this server. */
  env: Record<string, string>;
  app: string;
  /** The Machines and volumes that cost money: destroyed ones are not here. */
  machines: Map<string, FlyMachine>;
  volumes: Map<string, Volume>;
  limits: FlyLimits;
  bodies: BodyLog;
  /** The command line of every exec, which Fly may log. */
  commands: string[][];
  named(name: string): FlyMachine | undefined;
  /** These do what flyctl or Fly itself would. */
  create(body: CreateMachine): Promise<FlyMachine>;
  start(machine: FlyMachine): Promise<void>;
  stop(machine: FlyMachine): Promise<void>;
  suspend(machine: FlyMachine): Promise<void>;
  destroy(machine: FlyMachine): Promise<void>;
}

/** The Machines API for one app. Each Machine is a container, and each volume a Docker volume. */
export async function startFly(docker: Docker, app = "agents"): Promise<FlyStandIn> {
  const token = `fm2_${randomBytes(24).toString("base64url")}`;
  const machines = new Map<string, FlyMachine>();
  const volumes = new Map<string, Volume>();
  const bodies = bodyLog(DECLARATIONS);
  const commands: string[][] = [];
  const allow = rateLimiter();
  const limits: FlyLimits = { requestsPerSecond: 1, machines: 50, execSeconds: 60, waitSeconds: 60, execStdin: true };
  const named = (name?: string) => [...machines.values()].find((machine) => machine.name === name);
  const attachedTo = (id?: string) =>
    [...machines.values()].find(({ config }) => config.mounts?.some(({ volume }) => volume === id));

  async function read<T>({ request }: Call, type: string): Promise<T> {
    const body = await readJson<T>(request);
    bodies.record(type, body);
    return body;
  }

  function checkRegion(region: string): void {
    if (!REGIONS.includes(region)) throw new HttpError(400, `region ${region} not found`);
  }

  async function register({ name, region = "iad", config }: CreateMachine): Promise<FlyMachine> {
    checkRegion(region);
    if (machines.size >= limits.machines) throw new HttpError(422, "Your organization has reached its machine limit.");
    if (named(name)) throw new HttpError(409, `already_exists: unique machine name violation, name "${name}"`);
    const { cpus = 1, memory_mb = 256, cpu_kind = "shared" } = config.guest ?? {};
    const perCpu = cpu_kind === "shared" ? [256, 2048] : [2048, 8192];
    if (memory_mb % 256 !== 0 || memory_mb < cpus * Number(perCpu[0]) || memory_mb > cpus * Number(perCpu[1])) {
      throw new HttpError(400, "invalid config.guest.memory_mb");
    }
    if ((config.mounts?.length ?? 0) > 1) throw new HttpError(400, "only one volume is supported per machine");
    for (const { volume = "" } of config.mounts ?? []) {
      if (volumes.get(volume)?.region !== region) throw new HttpError(400, `volume ${volume} not found in ${region}`);
      if (attachedTo(volume)) throw new HttpError(412, "volume already claimed by another machine");
    }
    await docker
      .getImage(config.image ?? "")
      .inspect()
      .catch(() => {
        throw new HttpError(400, `failed to get manifest ${config.image}: not found`);
      });
    const id = randomBytes(7).toString("hex");
    const instanceId = randomBytes(13).toString("hex");
    const machine: FlyMachine = { id, app, name: name ?? id, region, instanceId, state: "created", config, events: [] };
    machines.set(id, machine);
    return machine;
  }

  async function start(machine: FlyMachine): Promise<void> {
    machine.booted = bootMachine(docker, machine).catch(() => {
      machine.state = "stopped";
    });
    await machine.booted;
  }

  async function destroy(machine: FlyMachine): Promise<void> {
    machines.delete(machine.id);
    await destroyMachine(machine);
  }

  async function deleteVolume(id: string): Promise<void> {
    volumes.delete(id);
    await docker.getVolume(id).remove();
  }

  function describe({ id, name, region, state, config, events, instanceId }: FlyMachine): Machine {
    return { id, name, region, state, config, events, instance_id: instanceId };
  }

  async function wait(machine: FlyMachine, { url }: Call): Promise<unknown> {
    const state = url.searchParams.get("state") ?? "started";
    const seconds = Number(url.searchParams.get("timeout") ?? 60);
    if (!(seconds <= 60)) throw new HttpError(400, "invalid_argument: timeout must be at most 60s");
    if (state === "stopped" && url.searchParams.get("instance_id") !== machine.instanceId) {
      throw new HttpError(400, "instance_id is required to wait for stopped");
    }
    const deadline = Date.now() + Math.min(seconds, limits.waitSeconds) * 1000;
    while (machine.state !== state) {
      if (machine.state === "destroyed") throw new HttpError(404, "machine not found");
      if (Date.now() > deadline) throw new HttpError(408, `deadline_exceeded: machine failed to reach ${state}`);
      await sleep(25);
    }
    return { ok: true };
  }

  async function exec(machine: FlyMachine, call: Call): Promise<unknown> {
    const body = await read<{ command: string[]; stdin?: string; timeout?: number }>(call, "Exec");
    const { command, stdin = "", timeout = 30 } = body;
    commands.push(command);
    if (timeout > 60) throw new HttpError(400, "timeout must be at most 60 seconds");
    if (Buffer.byteLength(stdin) > MAX_STDIN_BYTES) throw new HttpError(413, "request body too large");
    const { container } = machine;
    if (machine.state !== "started" || !container) throw new HttpError(412, "failed_precondition: machine not running");
    const result = await Promise.race([
      runIn(container, command, { user: "root", cwd: "/", stdin: limits.execStdin ? stdin : "" }).catch(
        () => undefined,
      ),
      sleep(Math.min(timeout, limits.execSeconds) * 1000, "late" as const, { ref: false }),
    ]);
    if (result === "late") throw new HttpError(408, "deadline_exceeded: exec timed out");
    if (!result || machine.state !== "started") throw new HttpError(500, "failed to exec: connection reset");
    // A failed command is still a 200, and Go leaves out every zero value.
    const { exitCode, stdout, stderr } = result;
    return { exit_code: exitCode || undefined, stdout: stdout || undefined, stderr: stderr || undefined };
  }

  async function serveMachine(action: string, id: string, call: Call): Promise<unknown> {
    const machine = machines.get(id);
    if (!machine) throw new HttpError(404, "machine not found");
    switch (action) {
      case "GET machines/ID":
        return describe(machine);
      case "GET machines/ID/wait":
        return wait(machine, call);
      case "POST machines/ID/exec":
        return exec(machine, call);
      case "POST machines/ID/suspend":
        if (machine.state !== "started") throw new HttpError(412, `unable to suspend machine from '${machine.state}'`);
        suspendMachine(machine).catch(() => {});
        return { ok: true };
      case "POST machines/ID/start":
        if (machine.state === "suspended") {
          resumeMachine(machine).catch(() => {});
          return { previous_state: "suspended" };
        }
        if (machine.state !== "stopped") throw new HttpError(412, `unable to start machine from '${machine.state}'`);
        void start(machine);
        return { previous_state: "stopped" };
      case "POST machines/ID/stop":
        stopMachine(machine, await read<StopRequest>(call, "Api.StopRequest")).catch(() => {});
        return { ok: true };
      case "DELETE machines/ID":
        if (machine.state !== "stopped" && call.url.searchParams.get("force") !== "true") {
          throw new HttpError(412, "failed_precondition: unable to destroy machine, not currently stopped");
        }
        await destroy(machine);
        return { ok: true };
      default:
        throw new HttpError(404, `no route ${call.route}`);
    }
  }

  async function serveApp(action: string, id: string, call: Call): Promise<unknown> {
    switch (action) {
      case "GET machines":
        return [...machines.values()].map(describe);
      case "POST machines": {
        const machine = await register(await read(call, "CreateMachine"));
        const created = describe(machine);
        void start(machine);
        return created;
      }
      case "GET volumes":
        return [...volumes.values()].map((volume) => ({ ...volume, attached_machine_id: attachedTo(volume.id)?.id }));
      case "POST volumes": {
        const { name = "", region = "", size_gb } = await read<CreateVolumeRequest>(call, "Api.CreateVolumeRequest");
        checkRegion(region);
        if (!/^[a-z0-9_]{1,30}$/.test(name)) throw new HttpError(400, "invalid volume name");
        const volume = { id: `vol_${randomBytes(8).toString("hex")}`, name, region, size_gb, state: "created" };
        await docker.createVolume({ Name: volume.id });
        volumes.set(volume.id, volume);
        return volume;
      }
      case "DELETE volumes/ID": {
        const volume = volumes.get(id);
        if (!volume) throw new HttpError(404, "volume not found");
        if (attachedTo(id)) throw new HttpError(412, "volume is currently bound to a machine");
        await deleteVolume(id);
        return volume;
      }
      default:
        return serveMachine(action, id, call);
    }
  }

  const server = await serve(
    async (call) => {
      if (call.request.headers.authorization !== `Bearer ${token}`) throw new HttpError(401, "unauthorized");
      const [, , , appName, kind, id = "", verb] = call.url.pathname.split("/");
      if (appName !== app) throw new HttpError(404, "app not found");
      const action = `${call.request.method} ${[kind, id && "ID", verb].filter(Boolean).join("/")}`;
      const [perSecond, burst] = action === "GET machines/ID" ? [5, 10] : [1, 3];
      if (!allow(`${action} ${id}`, perSecond * limits.requestsPerSecond, burst)) {
        throw new HttpError(429, "resource_exhausted: rate limit exceeded");
      }
      sendJson(call.response, 200, await serveApp(action, id, call));
    },
    ({ message }) => ({ error: message }),
  );
  return {
    ...server,
    env: { FLY_API_TOKEN: `FlyV1 ${token}`, FLY_FLAPS_BASE_URL: server.url },
    app,
    machines,
    volumes,
    limits,
    bodies,
    commands,
    suspend: suspendMachine,
    named,
    start,
    destroy,
    stop: (machine) => stopMachine(machine, {}),
    async create(body) {
      const machine = await register(body);
      await start(machine);
      return machine;
    },
    async close() {
      await server.close();
      await Promise.all([...machines.values()].map(destroy));
      await Promise.all([...volumes.keys()].map(deleteVolume));
    },
  };
}
