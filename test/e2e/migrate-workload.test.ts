// A migration succeeds only if the work goes on, and in one place.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { containerName, expectWriting, inside, stateOf, WRITER } from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services, uniqueName } from "../support/services.ts";

/** A workspace that has been moved to the container `one`, where `command` runs. */
async function running(command: string[], { flags = [] as string[], settings = "", env = {} } = {}) {
  const machine = scratch({ env: { ...services.env, BENTO_PLAINHTTP: "1" } });
  const [one, two, app] = [containerName("one"), containerName("two"), machine.dir("app")];
  writeFileSync(join(app, "notes"), "mine\n");
  if (settings) writeFileSync(join(app, "bento.yaml"), settings);
  const args = ["migrate", app, `docker://${one}`, "--image", busyboxImage(), ...flags, "--", ...command];
  await machine.json(args, { env });
  return { ...machine, app, one, two, onward: ["migrate", `docker://${one}`, `docker://${two}`] };
}

const sleepers = (name: string) => inside(name, "ps | grep -c '[s]leep 9999' || true").then(Number);

async function restart(name: string) {
  await docker(["restart", name]);
  const state = () => inside(name, "bento workload status --json --dir /workspace").then(JSON.parse);
  await expect.poll(async () => (await state()).sidecar?.state, { timeout: 30_000 }).toBe("watching");
  return state();
}

describeWith(["docker", "registry"], "a migration's workload", () => {
  test("that fails as it starts is shown, the source goes on, and nothing of it is pushed", async () => {
    const remote = `${services.containerRegistry}/${uniqueName("settle")}`;
    const { bento, json, dir, one, two, onward } = await running(WRITER, { flags: ["--via", remote] });
    const failing = ["sh", "-c", "touch debris; echo no database >&2; sleep 1.3; exit 3"];
    const { code, stderr } = await bento([...onward, "--via", remote, "--settle", "60", "--", ...failing]);
    expect([code, stderr]).toEqual([
      6,
      expect.stringMatching(/exited with status 3.*\n {2}no database\nNothing has moved/),
    ]);
    expect(await stateOf(two)).toBe("absent");
    await expectWriting(one);
    await json(["open", `${remote}:latest`, dir("latest")]);
    expect(readdirSync(dir("latest"))).not.toContain("debris");
  });

  test("that no sidecar runs is not passed over in silence", async () => {
    const { bento } = scratch({ env: services.env });
    const [own, two] = [containerName("own"), containerName("two")];
    await docker(["run", "-d", "--name", own, "-w", "/workspace", busyboxImage(), ...WRITER]);
    await expectWriting(own);
    const { code, stderr } = await bento(["migrate", `docker://${own}`, `docker://${two}`]);
    expect([code, stderr]).toEqual([0, expect.stringContaining("so the target runs none")]);
  });

  test("has two seconds to settle, which the pause does not include", async () => {
    const { bento, one, two, onward } = await running(WRITER);
    const { stdout, stderr } = await bento([...onward, "--json", "--log-level", "debug"], {
      env: { BENTO_SETTLE: "" },
    });
    const log = stderr
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    const started = log.findIndex(({ pauseMs }) => pauseMs === JSON.parse(stdout).pauseMs);
    const later = log.slice(started).filter(({ method }) => ["settle", "confirm", "release"].includes(method));
    expect(later.map(({ method }) => method)).toEqual(["settle", "confirm", "release"]);
    expect(later[0].ms).toBeGreaterThanOrEqual(2000);
    expect(await inside(two, "bento workload status --json --dir /workspace")).toContain('"state":"watching"');
    expect(await inside(one, "ps")).not.toContain("tail -n 1 log");
  });

  test("that fails in an existing sandbox gives it back its files and its own workload", async () => {
    const { bento, dir, one } = await running(["sleep", "9999"]);
    writeFileSync(join(dir("other"), "other"), "");
    const { code } = await bento(["migrate", dir("other"), `docker://${one}`, "--settle", "60", "--", "false"]);
    expect([code, await inside(one, "ls /workspace"), await sleepers(one)]).toEqual([6, "bento.yaml\nnotes", 1]);
  });

  test("that has finished is not run again by a restart or a move", async () => {
    const { bento, one, two, onward } = await running(["sh", "-c", "echo ran >> runs"], { flags: ["--settle", "600"] });
    expect(await restart(one)).toMatchObject({ exitCode: 0 });
    const { code, stderr } = await bento(onward);
    expect([code, stderr]).toEqual([
      0,
      expect.stringContaining("has finished with status 0, so it is not started again"),
    ]);
    expect(await inside(two, "cat /workspace/runs")).toBe("ran");
  });

  test("that a stop has ended runs again, until it has moved away from the stopped sandbox", async () => {
    const { bento, json, one, two, onward } = await running(["sleep", "9999"]);
    await restart(one);
    expect(await sleepers(one)).toBe(1);
    await docker(["stop", one]);
    await json(onward);
    await docker(["start", one]);
    const three = containerName("three");
    const { code, stderr } = await bento(["migrate", `docker://${one}`, `docker://${three}`]);
    expect([code, stderr]).toEqual([0, expect.stringContaining("has moved away, so it is not started again")]);
    expect(await Promise.all([one, two, three].map(sleepers))).toEqual([0, 1, 0]);
  });

  test("does not lose a variable of bento.yaml, unless that is allowed", async () => {
    const settings = "env:\n  API_TOKEN:\n    source: env\n    var: API_TOKEN\n";
    const { bento, json, one, two, onward } = await running(WRITER, { settings, env: { API_TOKEN: "abc" } });
    for (const flags of [["--dry-run"], []]) {
      const { code, stderr } = await bento([...onward, ...flags]);
      expect([code, stderr]).toEqual([2, expect.stringContaining("has API_TOKEN, which the target's would lack")]);
    }
    expect(await stateOf(two)).toBe("absent");
    await expectWriting(one);
    await json([...onward, "--dry-run"], { env: { API_TOKEN: "abc" } });
    expect((await json([...onward, "--allow-missing-env"])).withheld).toEqual([expect.stringContaining("API_TOKEN")]);
  });

  test("does not lose a variable of its container or of its entrypoint", async () => {
    const { bento, one, two, onward } = await running(["true"]);
    await docker(["exec", "--env", "FROM_SCRIPT=1", one, "bento", "workload", "start", "--", "sleep", "9999"]);
    expect((await bento(onward)).stderr).toContain("has FROM_SCRIPT, which");
    const own = containerName("own");
    await docker([
      "run",
      "-d",
      "--name",
      own,
      "-e",
      "DATABASE_URL=x",
      "-w",
      "/workspace",
      busyboxImage(),
      "sleep",
      "600",
    ]);
    const { code, stderr } = await bento(["migrate", `docker://${own}`, `docker://${two}`, "--", "sleep", "9999"]);
    expect([code, stderr]).toEqual([2, expect.stringContaining("has DATABASE_URL, which")]);
  });
});

describeWith(["docker"], "a sandbox that has not restored", () => {
  test("is not a source, and is not listed as running", async () => {
    const { bento, json, dir, app, one } = await running(["sleep", "9999"]);
    const [blank, team] = [containerName("blank"), uniqueName("team")];
    // What a provider makes in place of one that it has lost: the same labels, and the image's files.
    const labels = ["dev.bento.managed=true", "dev.bento.migration=1", team].flatMap((label) => ["--label", label]);
    await docker(["run", "-d", "--name", blank, ...labels, "-w", "/workspace", busyboxImage(), "sleep", "600"]);
    await inside(blank, "touch /workspace/from-the-image");
    const stateIn = async (name) => (await json(["sandbox", "ls"])).sandboxes.find((one) => one.name === name).state;
    expect(await stateIn(blank)).toBe("unrestored");
    for (const args of [
      ["migrate", `docker://${blank}`, app, "--remove-source"],
      ["drain", "docker://", "--selector", team, "--to", dir("rescued"), "--remove-source"],
    ]) {
      const { code, stdout, stderr } = await bento(args);
      expect([code, stdout + stderr]).toEqual([7, expect.stringContaining("has not restored its workspace")]);
    }
    expect([await stateOf(blank), readFileSync(join(app, "notes"), "utf8")]).toEqual(["running", "mine\n"]);

    // One that only lacks its bento.yaml has its work. One that has lost all else must not empty its target.
    await inside(one, "mv /workspace/bento.yaml /tmp");
    expect(await stateIn(one)).toBe("running");
    await inside(one, "mv /tmp/bento.yaml /workspace; rm /workspace/notes");
    const { code, stderr } = await bento(["migrate", `docker://${one}`, app]);
    expect([code, stderr]).toEqual([7, expect.stringContaining(`would empty ${app}`)]);
    await inside(one, "rm /workspace/bento.yaml");
    expect((await bento(["migrate", `docker://${one}`, app])).stderr).toContain("its files have been deleted");
  });
});
