import { randomBytes } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { migrate } from "../../controller/migration/migrate.ts";
import { ROUNDS, randomSource, SEED } from "../faults/world.ts";
import {
  containerName,
  expectContinues,
  expectWriting,
  fileOf,
  inside,
  stateOf,
  tapDocker,
  WRITER,
} from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services } from "../support/services.ts";

/** What the controller is about to send to Docker at each step. */
const STEPS = {
  "installing the engine": /libexec\/bento|tar -xf/,
  "creating the target": /PUT \S+\/archive/,
  "the first save": /"method":"capture"/,
  "the relay": /"Cmd":\["\/bin\/sh","-c","cat > /,
  "the pre-copy": /"final":false/,
  "the freeze": /"freeze":true/,
  "the last open": /"final":true/,
  "the settling": /"method":"settle"/,
  "the confirmation": /"method":"confirm"/,
  "the release": /"method":"release"/,
};

const writersIn = (name: string) => inside(name, "ps | grep -c '[t]ail -n 1 log' || true").then(Number);

async function setUp({ writer = WRITER, flags = [] } = {}) {
  const machine = scratch({ env: { ...services.env, BENTO_SETTLE: "0.1" } });
  const [source, target] = [containerName("source"), containerName("target")];
  await docker(["run", "--detach", "--name", source, "--workdir", "/workspace", busyboxImage(), "sleep", "600"]);
  await docker(["exec", "--interactive", source, "sh", "-c", "cat > data"], { input: randomBytes(400_000) });
  await docker(["exec", "--detach", source, ...writer]);
  const args = ["migrate", `docker://${source}`, `docker://${target}`, ...flags, "--", ...writer];

  /** Runs the migration, and `fault` just before it takes a step. */
  async function migrateWith(step: string, fault: (controller: { kill(signal: string): void }) => unknown) {
    let struck = false;
    const DOCKER_HOST = await tapDocker(machine.root, async (text) => {
      if (struck || !STEPS[step].test(text)) return;
      struck = true;
      await fault(controller.child);
    });
    const controller = machine.start(args, { env: { DOCKER_HOST } });
    const outcome = await controller.done;
    expect(struck, outcome.stderr).toBe(true);
    return outcome;
  }
  const leftovers = () =>
    readdirSync(join(machine.home, ".local/share/bento/migrations")).filter((name) => name !== "locks");
  return { ...machine, source, target, args, migrateWith, leftovers };
}

describeWith(["docker"], "a migration under faults", () => {
  test.each(Object.keys(STEPS))(
    "killing the controller at %s loses nothing, and the same command finishes",
    async (step) => {
      const { json, source, target, args, migrateWith, leftovers } = await setUp();
      const { signal } = await migrateWith(step, (controller) => {
        controller.kill("SIGKILL");
        // Where the request gets through, the source is released and rightly writes no more.
        if (step === "the release") throw new Error("the request is lost");
      });
      expect(signal).toBe("SIGKILL");
      await expectWriting(source);
      // Until it is confirmed, the target's workload ends with the controller.
      if (["the last open", "the settling"].includes(step))
        await expect.poll(() => writersIn(target), { timeout: 30_000 }).toBe(0);

      expect(await json(args)).toMatchObject({ sourceState: "released", withheld: [] });
      await expectWriting(target);
      expectContinues(await inside(target, "cat /workspace/log"), await inside(source, "cat /workspace/log"));
      expect(leftovers()).toEqual([]);
      for (const name of [source, target]) expect(await inside(name, "find /root -path '*.transfers/*'")).toBe("");
    },
  );

  test.each(Array.from({ length: Math.ceil(ROUNDS / 4) }, (_, round) => round))(
    "killing the controller at a random moment loses nothing (round %i)",
    async (round) => {
      const random = randomSource(`${SEED} migration ${round}`);
      const { json, source, target, args, migrateWith, leftovers } = await setUp();
      const [step, delayMs] = [random.pick(Object.keys(STEPS)), random.below(150)];
      const { stdout } = await migrateWith(
        step,
        (controller) => void setTimeout(() => controller.kill("SIGKILL"), delayMs),
      );
      // Once its journal is closed, the migration is complete, whether or not that was printed.
      if (stdout === "" && (leftovers().length > 0 || (await stateOf(target)) === "absent")) await json(args);
      await expectWriting(target);
      expectContinues(await inside(target, "cat /workspace/log"), await inside(source, "cat /workspace/log"));
      expect(await inside(source, "grep -l '^State:.T' /proc/[0-9]*/status || true")).toBe("");
      expect(leftovers()).toEqual([]);
    },
  );

  test.each(Array.from({ length: Math.ceil(ROUNDS / 4) }, (_, round) => round))(
    "killing the controller at a random moment loses no system change (round %i)",
    async (round) => {
      const random = randomSource(`${SEED} system ${round}`);
      const writer = ["sh", "-c", `cd /etc; ${WRITER[2]}`];
      const { json, source, target, args, migrateWith, leftovers } = await setUp({ writer, flags: ["--system"] });
      await inside(source, "rm /bin/vi; mkdir /srv; for i in $(seq 500); do echo $i > /srv/$i; done");
      const [step, delayMs] = [random.pick(["the pre-copy", "the freeze", "the last open"]), random.below(150)];
      const kill = (controller) => void setTimeout(() => controller.kill("SIGKILL"), delayMs);
      const { stdout } = await migrateWith(step, kill);
      if (stdout === "" && leftovers().length > 0) await json(args);
      await expectWriting(target, "/etc/log");
      expectContinues(await inside(target, "cat /etc/log"), await inside(source, "cat /etc/log"));
      const state = "ls -A /bin/ /srv; cat /srv/*";
      expect(await inside(target, state)).toBe(await inside(source, state));
    },
  );

  test("a target that a killed controller asked for, and that appears late, does not stop the next run", async () => {
    const { json, dir, target, args, migrateWith } = await setUp();
    await migrateWith("the first save", (controller) => controller.kill("SIGKILL"));
    await docker(["rm", "--force", target]).catch(() => {});
    let label: string | undefined;
    const DOCKER_HOST = await tapDocker(dir("second"), async (text) => {
      if (label) return;
      label = /"dev\.bento\.migration":"([^"]+)"/.exec(text)?.[1];
      const flags = ["--name", target, "--label", `dev.bento.migration=${label}`];
      // The first run's own request may have made it by now.
      if (label) await docker(["create", ...flags, busyboxImage()]).catch(() => {});
    });
    expect(await json(args, { env: { DOCKER_HOST } })).toMatchObject({ created: true, sourceState: "released" });
    await expectWriting(target);
  });

  test("killing the controller once the source is released leaves only the journal to close", async () => {
    const { json, target, args, migrateWith, source } = await setUp();
    await migrateWith("the release", (controller) => void setTimeout(() => controller.kill("SIGKILL"), 5));
    await json(args);
    await expectWriting(target);
    expectContinues(await inside(target, "cat /workspace/log"), await inside(source, "cat /workspace/log"));
  });

  test.each(["the relay", "the pre-copy", "the freeze", "the last open"])(
    "a target that dies at %s is removed, and the source goes on",
    async (step) => {
      const { source, target, migrateWith, leftovers } = await setUp();
      const { code, stderr } = await migrateWith(step, () => docker(["kill", target]));
      expect([code, stderr]).toEqual([
        expect.toSatisfy((status) => status === 6 || status === 7),
        expect.stringContaining(target),
      ]);
      expect([await stateOf(target), leftovers()]).toEqual(["absent", []]);
      await expectWriting(source);
    },
  );

  test.each(["the first save", "the freeze"])(
    "a source that dies at %s leaves no target, and is migrated as a stopped one",
    async (step) => {
      const { json, source, target, args, migrateWith } = await setUp();
      const { code, stderr } = await migrateWith(step, () => docker(["kill", source]));
      expect([code, stderr, await stateOf(target)]).toEqual([6, expect.stringContaining(source), "absent"]);
      await json(args);
      expectContinues(await inside(target, "cat /workspace/log"), await fileOf(source, "/workspace/log"));
    },
  );

  test.each(["creating the target", "the last open"])("Ctrl-C at %s rolls back", async (step) => {
    const { source, target, migrateWith } = await setUp();
    const { code } = await migrateWith(step, (controller) => {
      controller.kill("SIGINT");
      return new Promise((resolve) => setTimeout(resolve, 200));
    });
    expect([code, await stateOf(target)]).toEqual([130, "absent"]);
    await expectWriting(source);
  });

  test.each(Array.from({ length: Math.ceil(ROUNDS / 8) }, (_, round) => round))(
    "a workload that fails at a random moment while it settles is rolled back (round %i)",
    async (round) => {
      const random = randomSource(`${SEED} settling ${round}`);
      const { bento, source, target, args, leftovers } = await setUp();
      const ending = random.pick(["exit 1", "exit 255", "kill -TERM $$", "kill -KILL $$", "exec no-such-program"]);
      const script = `echo 0 >> log; echo last words; sleep 0.${random.below(5)}; ${ending}`;
      const { code, stderr } = await bento([...args.slice(0, 3), "--settle", "60", "--", "sh", "-c", script]);
      expect([code, stderr]).toEqual([6, expect.stringContaining("\n  last words")]);
      expect([await stateOf(target), leftovers()]).toEqual(["absent", []]);
      await expectWriting(source);
    },
  );

  test.each(Array.from({ length: Math.ceil(ROUNDS / 8) }, (_, round) => round))(
    "another machine's migration of the source, by its id and at a random step, is refused (round %i)",
    async (round) => {
      const { source, target, migrateWith } = await setUp();
      const step = randomSource(`${SEED} rival ${round}`).pick(Object.keys(STEPS).slice(1));
      const [id, rivalTarget] = [await docker(["inspect", "--format", "{{.Id}}", source]), containerName("rival")];
      const rival = ["migrate", `docker://${id}`, `docker://${rivalTarget}`, "--", ...WRITER];
      const other = scratch({ env: services.env });
      let second = { code: 0, stderr: "" };
      const first = await migrateWith(step, async () => {
        second = await other.bento(rival);
      });
      expect([first.code, second.code]).toEqual([0, 7]);
      expect(second.stderr).toContain(`Its migration to docker://${target} is still running`);
      expect([await writersIn(source), await stateOf(rivalTarget)]).toEqual([0, "absent"]);
      await expectWriting(target);
      expectContinues(await inside(target, "cat /workspace/log"), await inside(source, "cat /workspace/log"));
    },
  );

  test("a second migration of the same source is refused while the first runs", async () => {
    const { bento, source, migrateWith } = await setUp();
    let second = { code: 0, stderr: "" };
    const first = await migrateWith("the freeze", async () => {
      second = await bento(["migrate", `docker://${source}`, "elsewhere"]);
    });
    expect([first.code, second.code, second.stderr]).toEqual([0, 7, expect.stringContaining("still running")]);
  });

  test("the source's lock is renewed, but not in the first seconds of a pause", async () => {
    const { env, root, source, target } = await setUp();
    vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
    onTestFinished(() => void vi.useRealTimers());
    const steps = ["the first save", "the freeze", "the last open", "the release"];
    const seen: string[] = [];
    const DOCKER_HOST = await tapDocker(root, (text) => {
      if (text.includes('"method":"renewLock"')) seen.push("a renewal");
      const step = steps.find((one) => !seen.includes(one) && STEPS[one].test(text));
      if (!step) return;
      seen.push(step);
      // One is due every 20 seconds.
      if (step !== "the release") vi.advanceTimersByTime(15_000);
    });
    await migrate({ source: `docker://${source}`, target: `docker://${target}`, env: { ...env, DOCKER_HOST } });
    expect(seen).toEqual(["the first save", "the freeze", "the last open", "a renewal", "the release"]);
  });
});
