import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { conformanceSuite } from "../../../providers/conformance.ts";
import { fly as definition } from "../../../providers/fly/index.ts";
import type { Provider } from "../../../providers/provider.ts";
import { dockerClient, flyImage, refuse, runIn, specFor, useFly } from "../../support/clouds.ts";
import { scratch } from "../../support/scratch.ts";
import { busyboxImage, describeWith, uniqueName } from "../../support/services.ts";
import { writeTree } from "../../support/tree.ts";

const EXEC = /\/exec$/;

describeWith(["docker"], "the Fly provider", () => {
  const fly = useFly();
  const machine = scratch({ keep: true });
  let provider: Provider;
  const connect = (env = {}, app = fly.app) => definition.connect(app, { env: { ...machine.env, ...fly.env, ...env } });
  const create = (overrides = {}, operation = {}) =>
    provider.create(specFor(machine.env, { image: flyImage(), ...overrides }), operation);
  const inside = (name: string) => fly.named(name) ?? expect.unreachable(`no Machine named ${name}`);
  const loseAnswer = ({ response }) => {
    response.writeHead = () => response.destroy();
  };
  function withLimits(limits: Partial<typeof fly.limits>): void {
    const before = { ...fly.limits };
    Object.assign(fly.limits, limits);
    onTestFinished(() => void Object.assign(fly.limits, before));
  }

  beforeAll(async () => {
    provider = await connect();
  });
  afterAll(machine.remove);

  describe("conforms:", () => {
    const suite = conformanceSuite(() => ({
      ...specFor(machine.env),
      definition,
      scope: fly.app,
      image: busyboxImage(),
      options: { region: "ams", volume: "1gb" },
      env: { ...machine.env, ...fly.env },
    }));
    for (const { name, run } of suite.checks) test(name, run);
    test("and its volume has gone with it", () => expect(fly.volumes.size).toBe(0));
    afterAll(suite.cleanUp);
  });

  describe("with Machines of its own", () => {
    afterEach(() => Promise.all([...fly.machines.values()].map(fly.destroy)));

    test("passes on region, size and a stop that allows the last push", async () => {
      const options = { region: "fra", size: "performance-2x", memory: "8gb", "stop-timeout": "3m" };
      const { region, config } = inside((await create({ options })).info.name);
      expect(region).toBe("fra");
      expect(config).toMatchObject({
        guest: { cpu_kind: "performance", cpus: 2, memory_mb: 8192 },
        stop_config: { signal: "SIGTERM", timeout: "180s" },
        env: { BENTO_GRACE: "175" },
      });
    });

    test("work that outlasts an exec is polled, once, within Fly's own rate limit", async () => {
      const { name } = await fly.create({ config: { image: flyImage(), init: { exec: ["sleep", "600"] } } });
      withLimits({ requestsPerSecond: 1, execSeconds: 1 });
      const sandbox = await (await connect({ BENTO_FLY_RATE: undefined })).find(name, {});
      const from = fly.calls.length;
      const result = await sandbox?.exec(["sh", "-c", "echo ran >> /tmp/log; sleep 4; cat /tmp/log; exit 7"], {});
      expect(result).toEqual({ exitCode: 7, stdout: "ran\n", stderr: "" });
      const statuses = fly.calls.slice(from).map(({ status }) => status);
      expect(statuses).toContain(408);
      expect(statuses).not.toContain(429);
    });

    test("a command whose answer was lost is not run again, and long output arrives whole", async () => {
      const sandbox = await create();
      fly.intercept(EXEC, loseAnswer, 1);
      fly.intercept(EXEC, refuse(429, "resource_exhausted"), 1);
      const { stdout, stderr } = await sandbox.exec(
        ["sh", "-c", "echo ran >> /tmp/log; seq 300000; cat /tmp/log >&2"],
        {},
      );
      expect(stdout === `${Array.from({ length: 300_000 }, (_, line) => line + 1).join("\n")}\n`).toBe(true);
      expect(stderr).toBe("ran\n");
    });

    test.for(["busybox", "Debian"])("where exec drops stdin, input reaches %s and is in no command", async (kind) => {
      withLimits({ execStdin: false });
      const sandbox = await create({ image: kind === "busybox" ? busyboxImage() : flyImage() });
      const secret = randomBytes(18).toString("hex");
      const from = fly.commands.length;
      for (const stdin of ["-", `${secret}\0%s\\n 'é'\n`.repeat(kind === "busybox" ? 3 : 4000)]) {
        expect((await sandbox.exec(["cat"], { stdin })).stdout === stdin).toBe(true);
      }
      fly.intercept(EXEC, loseAnswer, 1);
      expect((await sandbox.exec(["cat"], { stdin: secret })).stdout).toBe(secret);
      const sent = fly.commands.slice(from);
      expect(sent.filter((command) => /^head -c \d+$/.test(command.at(-2)))).toHaveLength(1);
      for (const form of [secret, btoa(secret)]) expect(sent.flat().join(" ").includes(form)).toBe(false);
      expect((await runIn(inside(sandbox.info.name).container, ["ls", "/tmp/.bento-jobs"])).stdout).not.toContain(".");

      const content = randomBytes(1_000_000);
      writeFileSync(join(machine.root, "sent"), content);
      await sandbox.upload(join(machine.root, "sent"), "/tmp/big", {});
      await sandbox.download("/tmp/big", join(machine.root, "received"), {});
      expect(readFileSync(join(machine.root, "received")).equals(content)).toBe(true);
    });

    test("a Machine that was on its way up is left running, and so is one that cannot be suspended again", async () => {
      const guest = await fly.create({ config: { image: busyboxImage(), init: { exec: ["sleep", "600"] } } });
      guest.state = "starting";
      const starting = await provider.find(guest.id, {});
      fly.intercept(/\/wait$/, () => void Object.assign(guest, { state: "started" }), 1);
      await starting.start({ workspace: "/workspace" });
      await starting.putBack({});
      expect(guest.state).toBe("started");

      await fly.suspend(guest);
      const suspended = await provider.find(guest.id, {});
      await suspended.start({ workspace: "/workspace" });
      fly.intercept(/\/suspend$/, refuse(422, "cannot suspend"), 1);
      await expect(suspended.putBack({})).rejects.toThrow(/could not suspend/);
      expect(guest.state).toBe("started");
    });

    test("flyctl's login is renewed through flyctl when it is refused, and explained without it", async () => {
      const { home, root } = scratch();
      const login = { ".fly/config.yml": "access_token: fm2_expired\n" };
      const script = `#!/bin/sh\necho "$*" >> ${root}/calls\necho 'access_token: ${fly.env.FLY_API_TOKEN}' > ~/.fly/config.yml`;
      writeTree(home, { ...login, "bin/fly": { content: script, mode: 0o755 } });
      const env = { HOME: home, FLY_API_TOKEN: undefined };
      await expect((await connect({ ...env, PATH: root })).list({})).rejects.toMatchObject({
        code: "AUTH",
        hint: expect.stringMatching(/only flyctl can renew it.*fly tokens create/),
      });
      const renewing = await connect({ ...env, PATH: join(home, "bin") });
      expect(await Promise.all([renewing.list({}), renewing.list({})])).toEqual([[], []]);
      expect(readFileSync(join(root, "calls"), "utf8")).toBe("auth whoami\n");
    });

    test("a failure inside an HTTP 200 is never taken for a success", async () => {
      const sandbox = await create();
      const from = fly.calls.length;
      await expect(sandbox.upload(import.meta.filename, "/no/such/dir", {})).rejects.toThrow(/status 2: .*no\/such/);
      // The script that would record the command's status dies with it.
      await expect(sandbox.exec(["sh", "-c", "kill -9 $PPID"], {})).rejects.toThrow(/result .* was lost/);
      expect(fly.calls.slice(from).map(({ status }) => status)).toEqual([200, 200]);
    });

    test("an aborted command is ended, and a Machine that vanishes is named", async () => {
      const sandbox = await create();
      const guest = inside(sandbox.info.name);
      const sleepers = async () => (await runIn(guest.container, ["pgrep", "-cfx", "sleep 600"])).stdout.trim();
      const abort = new AbortController();
      const aborted = sandbox.exec(["sleep", "600"], abort).catch((error) => error);
      await expect.poll(sleepers, { timeout: 30_000 }).toBe("1");
      abort.abort();
      expect(await aborted).toMatchObject({ code: "ABORTED" });
      expect(await sleepers()).toBe("0");

      const orphaned = sandbox.exec(["sleep", "600"], {}).catch((error) => error);
      await expect.poll(sleepers, { timeout: 30_000 }).toBe("1");
      await fly.destroy(guest);
      expect((await orphaned).message).toMatch(`${sandbox.info.name}: it is gone`);
    });

    test("adopts another tool's Machine, as its workload's user, and will not pretend that a reset kept files", async () => {
      const config = { image: busyboxImage(), processes: [{ exec: ["sleep", "600"], user: "agent" }] };
      const { id } = await fly.create({ name: uniqueName("theirs"), config });
      const sandbox = (await provider.find(id, {})) ?? expect.unreachable();
      const script = 'cat; whoami; echo "$HOME" "$1" "[$BENTO_PROCESS]"';
      const { stdout, stderr } = await sandbox.exec(["sh", "-c", script, "sh", "-l"], { stdin: "in\n" });
      expect(stdout + stderr).toBe("in\nagent\n/home/agent -l []\n");

      await sandbox.stop({});
      await expect(sandbox.exec(["true"], {})).rejects.toThrow(/not running/);
      await expect(sandbox.start({ workspace: "/workspace" })).rejects.toThrow(/Fly has reset its files/);
    });

    test("leaves a volume alone that bento did not make", async () => {
      const volume = { id: uniqueName("vol"), region: "iad" };
      await dockerClient().createVolume({ Name: volume.id });
      fly.volumes.set(volume.id, volume);
      onTestFinished(() => void fly.volumes.delete(volume.id));
      const config = {
        image: busyboxImage(),
        init: { exec: ["sleep", "600"] },
        mounts: [{ volume: volume.id, path: "/v" }],
      };
      await (await provider.find((await fly.create({ config })).id, {}))?.destroy({});
      expect([fly.machines.size, fly.volumes.size]).toEqual([0, 1]);
    });

    describe("a failed create leaves no Machine and no volume:", () => {
      const options = { region: "ams", volume: "1gb" };
      afterEach(() => expect([fly.machines.size, fly.volumes.size]).toEqual([0, 0]));

      test("an unknown image, region or app, or a workspace off the volume", async () => {
        await expect(create({ options, image: "absent:1" })).rejects.toThrow(/failed to get manifest absent:1/);
        await expect(create({ options: { ...options, region: "xyz" } })).rejects.toThrow(/region xyz not found/);
        await expect(create({ options, workspace: "/workspace" })).rejects.toThrow(/on the Machine's volume/);
        await expect((await connect({}, "other")).list({})).rejects.toThrow(/no app named other/);
      });

      test("an answer that is lost", async () => {
        for (const route of [/^POST .*\/volumes$/, /^POST .*\/machines$/]) {
          fly.intercept(route, loseAnswer, 1);
          await expect(create({ options })).rejects.toMatchObject({ code: "NETWORK" });
        }
      });

      test("an interruption", async () => {
        const abort = new AbortController();
        fly.intercept(/^POST .*\/machines$/, () => abort.abort(), 1);
        await expect(create({ options }, { signal: abort.signal })).rejects.toMatchObject({ code: "ABORTED" });
      });

      test("a Machine that stops as it boots", async () => {
        withLimits({ waitSeconds: 0.2 });
        fly.intercept(
          /\/wait$/,
          async () => {
            const [booting] = fly.machines.values();
            await expect.poll(() => booting.state, { timeout: 30_000 }).toBe("started");
            await fly.stop(booting);
          },
          1,
        );
        await expect(create({ options })).rejects.toThrow(/could not start .*: it is stopped/);
      });
    });
  });
});
