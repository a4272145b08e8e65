import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { conformanceSuite } from "../../../providers/conformance.ts";
import { connectionFrom } from "../../../providers/e2b/connection.ts";
import { e2b as definition } from "../../../providers/e2b/index.ts";
import type { Provider } from "../../../providers/provider.ts";
import { realEnvd } from "../../support/clouds/real-envd.ts";
import { refuse, runIn, specFor, useE2b } from "../../support/clouds.ts";
import { scratch } from "../../support/scratch.ts";
import { describeWith } from "../../support/services.ts";

const CREATE = /^POST \/v2\/sandboxes$/;

describeWith(["docker"], "the E2B provider", () => {
  const e2b = useE2b();
  const machine = scratch({ keep: true });
  let provider: Provider;
  const create = (overrides = {}) => provider.create(specFor(machine.env, overrides), {});
  const inside = (name: string) => e2b.named(name) ?? expect.unreachable(`no sandbox named ${name}`);
  function withLimits(limits: Partial<typeof e2b.limits>): void {
    const before = { ...e2b.limits };
    Object.assign(e2b.limits, limits);
    onTestFinished(() => void Object.assign(e2b.limits, before));
  }

  beforeAll(async () => {
    e2b.limits.createsPerSecond = 100;
    provider = await definition.connect(undefined, { env: { ...machine.env, ...e2b.env } });
  });
  afterAll(machine.remove);

  describe("conforms:", () => {
    const suite = conformanceSuite(() => ({
      ...specFor(machine.env),
      definition,
      env: { ...machine.env, ...e2b.env },
    }));
    for (const { name, run } of suite.checks) test(name, run);
    afterAll(suite.cleanUp);
  });

  describe("with sandboxes of its own", () => {
    afterEach(() => Promise.all([...e2b.sandboxes.values()].map(e2b.kill)));

    test("a command outlives the SDK's default of 60 seconds", async () => {
      withLimits({ clockRate: 200 });
      const sleep = `sleep ${realEnvd ? 61 : 1}`;
      const sandbox = await create();
      const { Sandbox } = await import("e2b");
      const plain = await Sandbox.connect(inside(sandbox.info.name).id, connectionFrom(e2b.env));
      const ours = sandbox.exec(["sh", "-c", `${sleep}; echo done`], {});
      await expect(plain.commands.run(sleep)).rejects.toThrow(/deadline/);
      expect(await ours).toMatchObject({ stdout: "done\n" });
    });

    test("a new sandbox pauses at its deadline, and its files are there when it is resumed", async () => {
      const sandbox = await create({ options: { timeout: "30m" }, workspace: "/srv/work" });
      expect((Number(sandbox.info.deadline) - Date.now()) / 60_000).toBeCloseTo(30, 0);
      await sandbox.exec(["sh", "-c", "echo kept > /srv/work/file"], {});
      await e2b.expire(inside(sandbox.info.name));

      const paused = await provider.find(sandbox.info.name, {});
      expect(paused?.info).toMatchObject({ state: "stopped", workspace: "/srv/work" });
      await expect(paused?.exec(["true"], {})).rejects.toThrow(/is paused/);
      expect(inside(sandbox.info.name).state).toBe("paused");
      const resumed = await paused?.start({});
      expect((await resumed?.exec(["cat", "/srv/work/file"], {}))?.stdout).toBe("kept\n");
      expect((Number(resumed.info.deadline) - Date.now()) / 60_000).toBeCloseTo(30, -1);
    });

    test("reports the deadline that E2B has set, not the one that was asked for", async () => {
      const guest = await e2b.create({ templateID: "base", timeout: 30 });
      const sandbox = await provider.find(guest.id, {});
      expect(await sandbox.extend({})).toEqual({ deadline: guest.endAt, keepsFiles: false });
      e2b.age(guest, 100);
      await sandbox.extend({});
      expect(sandbox.info.deadline).toEqual(guest.endAt);
      expect(Number(guest.endAt) - Date.now()).toBeLessThanOrEqual(100_000);
    });

    test("names the cause on a self-hosted API that lacks the SDK's routes", async () => {
      const { id } = await e2b.create({ templateID: "base" });
      withLimits({ hasV2Routes: false });
      await expect(create()).rejects.toThrow(/lacks the \/v2\/sandboxes routes/);
      await expect((await provider.find(id, {})).exec(["true"], {})).rejects.toThrow(
        /lacks the \/v2\/sandboxes routes/,
      );
    });

    test("adopts another tool's sandbox by its id, and lengthens its time but never shortens it", async () => {
      const brief = await e2b.create({ templateID: "base", timeout: 30 });
      const long = await e2b.create({ templateID: "base", timeout: 3000 });
      const longEnd = long.endAt;
      for (const { id } of [brief, long]) {
        expect((await (await provider.find(id, {}))?.exec(["whoami"], {}))?.stdout).toBe("user\n");
      }
      expect(Number(brief.endAt) - Date.now()).toBeGreaterThan(5 * 60_000);
      expect(long.endAt).toBe(longEnd);

      withLimits({ pageSize: 1 });
      expect((await provider.list({})).map(({ name }) => name)).toEqual([brief.id, long.id]);
    });

    test("does not guess between two sandboxes of one name", async () => {
      const body = { templateID: "base", metadata: { "dev.bento.name": "twin" } };
      const [first] = [await e2b.create(body), await e2b.create(body)];
      await expect(provider.find("twin", {})).rejects.toMatchObject({ hint: expect.stringContaining(first.id) });
    });

    test("works with an older envd, which can neither close stdin nor take a raw stream", async () => {
      withLimits({ envdVersion: "0.4.2" });
      const sandbox = await create();
      expect((await sandbox.exec(["cat"], { stdin: "input" })).stdout).toBe("input");
      const content = randomBytes(3 * 2 ** 20);
      writeFileSync(join(machine.root, "sent"), content);
      await sandbox.upload(join(machine.root, "sent"), "/tmp/big", {});
      await sandbox.download("/tmp/big", join(machine.root, "received"), {});
      expect(readFileSync(join(machine.root, "received")).equals(content)).toBe(true);
    });

    test("ends a command that is aborted, or that prints without end", async () => {
      const sandbox = await create();
      const { container } = inside(sandbox.info.name);
      const running = async (name: string) => (await runIn(container, ["pgrep", "-x", name])).stdout;
      const abort = new AbortController();
      const sleeping = sandbox.exec(["sleep", "600"], { signal: abort.signal }).catch((error) => error);
      await expect.poll(() => running("sleep"), { timeout: 30_000 }).not.toBe("");
      abort.abort();
      expect(await sleeping).toMatchObject({ code: "ABORTED" });
      await expect(sandbox.exec(["yes"], {})).rejects.toMatchObject({ code: "LIMIT" });
      await expect.poll(async () => (await running("sleep")) + (await running("yes")), { timeout: 30_000 }).toBe("");
    });

    test("a sandbox that vanishes under a command is an error that says so", async () => {
      const sandbox = await create();
      const guest = inside(sandbox.info.name);
      const result = sandbox.exec(["sleep", "600"], {}).catch((error) => error);
      const sleepers = async () => (await runIn(guest.container, ["pgrep", "-cfx", "sleep 600"])).stdout.trim();
      await expect.poll(sleepers, { timeout: 30_000 }).toBe("1");
      await e2b.kill(guest);
      expect((await result).message).toMatch(/sandbox is gone/);
      await expect(sandbox.exec(["true"], {})).rejects.toThrow(/sandbox is gone/);
      await expect(sandbox.upload(process.execPath, "/tmp/large", {})).rejects.toThrow(/sandbox is gone/);
    });

    test("creates a fleet although only one create a second is allowed", async () => {
      withLimits({ createsPerSecond: 1 });
      await Promise.all([create(), create(), create()]);
      expect(e2b.sandboxes.size).toBe(3);
      expect(e2b.calls.some(({ status }) => status === 429)).toBe(true);
    });

    test.for([
      [{ image: "debian:stable" }, /no template named debian:stable/],
      [{ options: { timeout: "2h" } }, /cannot be greater than 1 hours/],
      [{ options: { timeout: "soon" } }, /timeout=soon is not valid/],
      [{ options: { "on-timeout": "sleep" } }, /expected pause or kill/],
      [{ workspace: "/proc/work" }, /Could not make \/proc\/work/],
    ] as const)("creates nothing from %j", async ([overrides, message]) => {
      await expect(create(overrides)).rejects.toThrow(message);
      expect(e2b.sandboxes.size).toBe(0);
    });

    test("removes a sandbox that was made although the answer was lost, or the call aborted", async () => {
      e2b.intercept(
        CREATE,
        ({ response }) => {
          response.writeHead = () => response.destroy();
        },
        1,
      );
      await expect(create()).rejects.toMatchObject({ code: "NETWORK" });
      const abort = new AbortController();
      e2b.intercept(CREATE, () => abort.abort(), 1);
      await expect(provider.create(specFor(machine.env), abort)).rejects.toMatchObject({ code: "ABORTED" });
      expect(e2b.calls.filter(({ route }) => route.startsWith("DELETE")).length).toBeGreaterThanOrEqual(2);
      expect(e2b.sandboxes.size).toBe(0);
    });

    test("tells a full disk from other failures", async () => {
      const sandbox = await create();
      e2b.intercept(/^POST \/files/, refuse(507, "not enough disk space"), 1);
      await expect(sandbox.upload(import.meta.filename, "/tmp/x", {})).rejects.toMatchObject({ code: "DISK_FULL" });
    });
  });

  test("takes the key from E2B's own login, and prefers the variable", async () => {
    const { env, home } = scratch({ env: { ...e2b.env, E2B_API_KEY: undefined } });
    mkdirSync(join(home, ".e2b"));
    writeFileSync(join(home, ".e2b/config.json"), JSON.stringify({ teamApiKey: e2b.env.E2B_API_KEY }));
    expect(await (await definition.connect(undefined, { env })).check({})).toContain(e2b.url);
    const other = await definition.connect(undefined, { env: { ...env, E2B_API_KEY: "wrong" } });
    await expect(other.check({})).rejects.toMatchObject({ code: "AUTH" });

    writeFileSync(join(home, ".e2b/config.json"), `{"teamApiKey": ${e2b.env.E2B_API_KEY}}`);
    const broken = await definition.connect(undefined, { env }).catch((error) => error);
    expect(broken.message).toBe(`${home}/.e2b/config.json is not a valid E2B login`);
  });
});
