import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "smol-toml";
import { afterEach, expect, onTestFinished, test } from "vitest";
import { flyImage, runIn, useFly } from "../support/clouds.ts";
import { engineImage } from "../support/engine-image.ts";
import { fingerprintAt, shellAt, smallWorkspace, WRITER } from "../support/journeys.ts";
import { repoRoot, scratch } from "../support/scratch.ts";
import { describeWith, docker, services, startRegistry, uniqueName } from "../support/services.ts";

const SLOWLY = { timeout: 60_000, interval: 250 };

describeWith(["docker", "registry"], "Fly", () => {
  const fly = useFly();
  const address = "fly://agents/one";
  const laptop = (env = {}, build = "binary") => scratch({ build, env: { ...services.env, ...fly.env, ...env } });
  const repository = (): string => `${services.containerRegistry}/${uniqueName("fly")}`;
  const inside = async (script: string) => (await runIn(fly.named("one").container, ["sh", "-c", script])).stdout;
  const restart = async (): Promise<void> => {
    await fly.stop(fly.named("one"));
    await fly.start(fly.named("one"));
  };
  afterEach(() => Promise.all([...fly.machines.values()].map(fly.destroy)));

  test("a Machine whose files a stop has reset restores itself, until its workspace moves away", async () => {
    await using registry = await startRegistry({ auth: "basic" });
    const machine = laptop({ DOCKER_AUTH_CONFIG: registry.dockerConfig });
    const route = ["--via", `${registry.containerHost}/team/app`, "--share-login"];
    const dir = smallWorkspace(machine.dir("app"));
    const workload = ["sh", "-c", "echo started >> log; exec sleep 600"];
    await machine.json(["migrate", dir, address, "--image", flyImage(), ...route, "--", ...workload]);
    const { files, ...visible } = fly.named("one").config;
    expect(JSON.stringify(visible)).not.toContain(registry.password);
    expect(files.map(({ mode }) => mode)).toEqual([0o600, 0o600, 0o600]);

    // No debounce has passed, so only the push on the stop signal can save this.
    await inside("echo just now > /workspace/notes; touch /root/outside");
    const expected = await fingerprintAt(machine, address);
    await fly.stop(fly.named("one"));
    const stopped = await machine.bento(["migrate", address, join(machine.root, "early"), ...route]);
    expect(stopped.stderr).toMatch(/Fly has reset its files[\s\S]*fly machine start/);

    await registry.stop();
    await fly.start(fly.named("one"));
    await expect.poll(() => inside("cat /run/bento-boot/problem"), SLOWLY).toMatch(/connect/);
    await registry.start();
    await expect.poll(() => inside("cat /workspace/log"), SLOWLY).toBe("started\nstarted\n");
    expect(await inside("ls /root/outside")).toBe("");
    expect(await fingerprintAt(machine, address)).toBe(expected);

    await machine.json(["migrate", address, join(machine.root, "back"), ...route]);
    expect(await fingerprintAt(machine, join(machine.root, "back"))).toBe(expected);
    await restart();
    await expect.poll(() => inside("ls /run/bento-boot"), SLOWLY).toContain("ready");
    expect(await inside("ls -A /workspace; pgrep -fx 'sleep 600'")).toBe("");
  });

  test("a volume keeps a Machine's work across a stop, and a stopped one can be a source", async () => {
    const machine = laptop({}, "node");
    const via = ["--via", repository()];
    const dir = smallWorkspace(machine.dir("app"));
    const options = ["--image", flyImage(), "-o", "region=ams", "-o", "volume=1gb"];
    await machine.json(["migrate", dir, address, ...options, ...via, "--", ...WRITER]);
    await restart();
    const before = await inside("cat /data/workspace/log");
    await expect.poll(() => inside("cat /data/workspace/log"), SLOWLY).not.toBe(before);

    await machine.json(["sandbox", "restart", address, "--", "sh", "-c", "echo restarted; exec sleep 600"]);
    await expect
      .poll(async () => (await machine.bento(["sandbox", "logs", address])).stdout, SLOWLY)
      .toContain("restarted");
    const { stderr } = await machine.bento(["sandbox", "attach", address]);
    expect(stderr).toContain(`fly ssh console --app agents --machine ${fly.named("one").id} --pty`);

    await fly.stop(fly.named("one"));
    const back = join(machine.root, "back");
    await machine.json(["migrate", address, back, ...via, "--remove-source"]);
    expect(await fingerprintAt(machine, back)).toBe(await fingerprintAt(machine, dir));
    expect((await shellAt(machine, back, "cat log")).startsWith(before)).toBe(true);
    expect([fly.machines.size, fly.volumes.size]).toEqual([0, 0]);
  });

  test("another tool's Machine, with no engine, is a source", async () => {
    const machine = laptop();
    const via = repository();
    const main = `mkdir /srv /srv/app; cd /srv/app; ln -s log link; : > log; ${WRITER[2]} & exec sleep 600`;
    await fly.create({ name: "one", config: { image: flyImage(), init: { exec: ["sh", "-c", main] } } });
    const back = join(machine.root, "back");
    await machine.json(["migrate", `${address}/srv/app`, back, "--via", via, "--keep-running"]);
    const log = await shellAt(machine, back, "cat log");
    expect(log).toMatch(/^0 /);
    await expect.poll(async () => (await inside("cat /srv/app/log")).slice(log.length), SLOWLY).not.toBe("");
    expect((await inside("cat /srv/app/log")).startsWith(log)).toBe(true);

    // Ending its main process would stop the Machine, and so delete the source's files.
    const { stderr } = await machine.bento(["migrate", `${address}/srv/app`, back, "--via", via]);
    expect(stderr).toMatch(/stays frozen/);
    expect(await inside("cat /srv/app/log")).toBe(await shellAt(machine, back, "cat log"));
  });

  test("a suspended source is suspended again with its files, after a mistake and after a migration", async () => {
    const machine = laptop();
    const main = "mkdir /workspace; echo only here > /workspace/notes; exec sleep 600";
    const guest = await fly.create({ name: "one", config: { image: flyImage(), init: { exec: ["sh", "-c", main] } } });
    await expect.poll(() => inside("cat /workspace/notes"), SLOWLY).toBe("only here\n");
    await fly.suspend(guest);
    const back = join(machine.root, "back");
    const via = ["--via", repository()];
    expect((await machine.bento(["migrate", `${address}/typo`, back, ...via])).stderr).toMatch(/no directory \/typo/);
    expect(guest.state).toBe("suspended");
    await machine.json(["migrate", address, back, ...via]);
    expect([guest.state, readFileSync(join(back, "notes"), "utf8")]).toEqual(["suspended", "only here\n"]);
    expect(guest.events.map(({ type }) => type)).toEqual(["start"]);
  });

  test("a Machine that could not go on reaching its only copy is refused before it is made", async () => {
    for (const auth of ["basic", "bearer"] as const) {
      await using registry = await startRegistry({ auth });
      const machine = laptop({ DOCKER_AUTH_CONFIG: registry.dockerConfig });
      const args = ["migrate", machine.dir("app"), address, "--via", `${registry.containerHost}/team/app`];
      const from = fly.calls.length;
      const { code, stderr } = await machine.bento(args);
      expect(stderr).toMatch(/no lasting copy of its work[\s\S]*--share-login[\s\S]*volume=SIZE/);
      const withVolume = await machine.bento([...args, "-o", "volume=1gb", "--dry-run"]);
      expect([code, withVolume.code]).toEqual([5, auth === "basic" ? 5 : 0]);
      expect(fly.calls.slice(from).filter(({ route }) => !route.startsWith("GET"))).toEqual([]);
    }
  });

  test("with a private CA and an exec that drops stdin, a Machine restores itself, and no command holds a secret", async () => {
    fly.limits.execStdin = false;
    onTestFinished(() => void Object.assign(fly.limits, { execStdin: true }));
    await using registry = await startRegistry({ auth: "basic", tls: true });
    const machine = laptop({ DOCKER_AUTH_CONFIG: registry.dockerConfig, NODE_EXTRA_CA_CERTS: registry.caFile });
    const via = ["--via", `${registry.containerHost}/team/app`];
    const dir = smallWorkspace(machine.dir("app"));
    const { stderr, code } = await machine.bento([
      "migrate",
      dir,
      address,
      "--image",
      flyImage(),
      ...via,
      "--share-login",
    ]);
    expect([code, stderr]).toEqual([0, expect.stringMatching(/^[^\n]*shared CPUs[^\n]*\n$/)]);
    await inside("echo later > /workspace/notes");
    await restart();
    await expect.poll(() => inside("ls /run/bento-boot"), SLOWLY).toContain("ready");
    // The Machine pushes with the login that it was given before.
    await machine.json(["migrate", address, join(machine.root, "back"), ...via]);
    expect(readFileSync(join(machine.root, "back/notes"), "utf8")).toBe("later\n");
    const commands = fly.commands.flat().join(" ");
    const { auth } = JSON.parse(registry.dockerConfig).auths[registry.host];
    for (const secret of [registry.password, auth, "BENTO_SECRET_KEY"]) expect(commands.includes(secret)).toBe(false);
  });

  test("the example deployment restores itself", async () => {
    const example = join(repoRoot, "images/fly");
    const image = "bento-test/fly-example:latest";
    const args = [`ENGINE_IMAGE=${engineImage()}`, `BASE_IMAGE=${flyImage()}`];
    await docker(["build", "--tag", image, ...args.flatMap((arg) => ["--build-arg", arg]), example]);
    const { env, kill_signal, kill_timeout } = parse(readFileSync(join(example, "fly.toml"), "utf8"));
    const config = {
      image,
      env: { ...env, BENTO_REMOTE: repository(), BENTO_PLAINHTTP: "1" },
      stop_config: { signal: kill_signal, timeout: kill_timeout },
    };
    await fly.create({ name: "one", config });
    await expect.poll(() => inside("pgrep -fx 'sleep infinity'"), SLOWLY).not.toBe("");
    await inside("echo kept > /workspace/notes");
    await restart();
    await expect.poll(() => inside("cat /workspace/notes"), SLOWLY).toBe("kept\n");
  });
});
