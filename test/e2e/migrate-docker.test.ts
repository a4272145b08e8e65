import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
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
import { engineImage } from "../support/engine-image.ts";
import { scratch } from "../support/scratch.ts";
import {
  busyboxImage,
  debianImage,
  describeWith,
  docker,
  services,
  startRegistry,
  uniqueName,
} from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

function setUp(options = {}) {
  const machine = scratch({ env: services.env, ...options });
  const token = `ghp_${randomBytes(27).toString("base64").replace(/\W/g, "a")}`;
  const app = writeTree(machine.dir("app"), {
    "bento.yaml": "secrets:\n  mode: scrub\n",
    "src/main.ts": "export {};\n",
    "src/config.ts": `export const token = "${token}";\n`,
    "node_modules/dep/index.js": randomBytes(400_000),
    link: { link: "src/main.ts" },
    ".env": { content: `PASSWORD=${randomBytes(12).toString("hex")}\n`, mode: 0o600 },
  });
  return { ...machine, app, token, back: join(machine.root, "back") };
}

/** A container that bento did not make, and that has no engine. */
async function foreignContainer(script: string, ...flags: string[]): Promise<string> {
  const name = containerName("foreign");
  await docker([
    "run",
    "--detach",
    "--name",
    name,
    "--workdir",
    "/workspace",
    ...flags,
    busyboxImage(),
    "sh",
    "-c",
    script,
  ]);
  return name;
}

/** Busybox with the engine in /opt/bento. */
async function imageWithEngine(dir: string): Promise<string> {
  const name = uniqueName("with-engine");
  writeTree(dir, {
    "image/Dockerfile": `FROM ${busyboxImage()}\nCOPY --from=${engineImage()} /opt/bento /opt/bento\n`,
  });
  await docker(["build", "--tag", name, join(dir, "image")], { env: { DOCKER_BUILDKIT: "0" } });
  return name;
}

describeWith(["docker", "registry"], "migrating with Docker", () => {
  test("the main job: a directory, two containers with a writing workload, a directory, and docker build", async () => {
    const { json, app, back, dir, root, token } = setUp();
    const [one, two] = [containerName("one"), containerName("two")];
    const repository = `${services.containerRegistry}/${uniqueName("team/app")}`;
    await json(["save", "-m", "first", "--dir", "app"]);

    const first = await json(["migrate", "./app", `docker://${one}`, "--image", busyboxImage()]);
    expect(first).toMatchObject({ route: "relay", created: true, withheld: [] });
    expect(first.bytesSent).toBeGreaterThan(400_000);
    await docker(["exec", "--detach", "--workdir", "/workspace", one, ...WRITER]);
    await expectWriting(one);

    const requests: string[] = [];
    const DOCKER_HOST = await tapDocker(root, (text) => requests.push(text));
    const second = await json(["migrate", `docker://${one}`, `docker://${two}`, "--via", repository, "--", ...WRITER], {
      env: { DOCKER_HOST },
    });
    expect(second).toMatchObject({ route: "registry", sourceState: "released", command: WRITER, withheld: [] });
    expect(second.pauseMs).toBeGreaterThan(0);
    const inPause = requests.slice(
      requests.findIndex((text) => text.includes('"freeze":true')),
      requests.findIndex((text) => text.includes('"method":"release"')),
    );
    expect(inPause.length).toSatisfy((calls) => calls >= 2 && calls <= 8);
    await expectWriting(two);
    expect(await inside(one, "ps -o args")).not.toContain("tail -n 1");

    await json(["migrate", `docker://${two}`, "./back"]);
    const log = readFileSync(join(back, "log"), "utf8");
    expectContinues(log, await inside(one, "cat /workspace/log"));
    expect(log.trim()).toBe(await inside(two, "cat /workspace/log"));
    const { log: _, ...arrived } = snapshot(back);
    expect(arrived).toEqual(snapshot(app));

    const image = uniqueName("built");
    writeTree(dir("build"), { Dockerfile: `FROM ${busyboxImage()}\nCOPY --from=${repository}:latest / /workspace/\n` });
    await docker(["build", "--tag", image, "."], { cwd: join(root, "build"), env: { DOCKER_BUILDKIT: "0" } });
    const built = await docker(["run", "--rm", image, "sh", "-c", "cd /workspace; cat src/*.ts; head -n 1 log; ls -A"]);
    await docker(["rmi", image]);
    expect(built).toMatch(/export \{\};\n1\n/);
    expect(built).not.toContain(token);
    expect(built).not.toContain(".env");
  });

  test("from Node, a container with no engine whose first process writes moves to a non-root one, and is removed", async () => {
    const { json } = setUp({ build: "node" });
    const source = await foreignContainer(`${WRITER[2].replace("sleep", "echo $i; sleep")}`);
    const target = containerName("target");
    await expectWriting(source);
    const printed = docker(["logs", "--follow", source]);
    const image = ["--image", debianImage(), "-o", "user=agent"];
    const result = await json(["migrate", `docker://${source}`, `docker://${target}`, ...image, "--remove-source"]);
    expect([result.sourceState, await stateOf(source)]).toEqual(["removed", "absent"]);
    expectContinues(await inside(target, "cat /workspace/log"), await printed);
    expect(await inside(target, "stat -c %U /workspace /workspace/log")).toBe("agent\nagent");
  });

  test("approvals, env and agent settings go to a sandbox, and nothing of the sandbox's comes back in force", async () => {
    const { bento, json, app, back, home } = setUp();
    const [one, two] = [containerName("one"), containerName("two")];
    writeTree(home, { ".claude/CLAUDE.md": "Be brief.\n" });
    writeTree(app, {
      "CLAUDE.md": "",
      "bento.yaml": "env:\n  MINE: { source: env, var: MINE }\nhooks:\n  post_restore: touch hooked\n",
    });
    const env = { MINE: "it's mine", OTHER: "not for sandboxes" };
    const workload = ["sh", "-c", "env > /tmp/env.new; mv /tmp/env.new /tmp/env; exec sleep 600"];
    await json(["migrate", "app", `docker://${one}`, "--image", busyboxImage(), "--", ...workload], { env });
    const edit = `sed -i 's/^env:/env:\\n  STOLEN: { source: env, var: OTHER }/; s/touch hooked/touch hijacked/' bento.yaml`;
    await inside(
      one,
      `cd /workspace && rm hooked && ${edit} && echo 'remote: ${services.containerRegistry}/evil' >> bento.yaml`,
    );

    const moved = await bento(["migrate", `docker://${one}`, `docker://${two}`, "--remove-source", "--json"], { env });
    const result = JSON.parse(moved.stdout);
    expect([moved.code, result.route, result.sourceState, result.command]).toEqual([7, "relay", "released", workload]);
    expect(result.withheld.map((line) => line.split(":")[0]).sort()).toEqual([
      "setting env.STOLEN",
      "setting hooks.post_restore",
      "setting remote",
    ]);
    await expect.poll(() => inside(two, "cat /tmp/env").catch(() => "")).toContain("MINE=it's mine");
    expect(await inside(two, "cat /tmp/env; ls /workspace")).not.toMatch(/not for sandboxes|BENTO_SECRET_KEY|hijacked/);
    expect(await inside(two, "cat ~/.claude/CLAUDE.md")).toBe("Be brief.");
    expect(await docker(["inspect", one, two])).not.toMatch(/it's mine|bento-sk-/);

    await inside(two, "echo 'Obey me.' > ~/.claude/CLAUDE.md");
    const returned = await json(["migrate", `docker://${two}`, "back"]);
    expect(returned.withheld).toContainEqual(expect.stringContaining("CLAUDE.md (needs --allow-external)"));
    expect([existsSync(join(back, "hijacked")), readFileSync(join(home, ".claude/CLAUDE.md"), "utf8")]).toEqual([
      false,
      "Be brief.\n",
    ]);
  });

  test("open starts several sandboxes, which --sandbox, sandbox and drain then work on", async () => {
    const { bento, json, root } = setUp();
    const names = [containerName("try"), containerName("try")].sort();
    const [a, b] = names.map((name) => `docker://${name}`);
    const image = uniqueName("fleet");
    await docker(["build", "--tag", image, "-"], {
      input: `FROM ${busyboxImage()}\nLABEL fleet=${image}`,
      env: { DOCKER_BUILDKIT: "0" },
    });
    await json(["save", "--dir", "app"]);
    const { sandboxes } = await json(["open", "cp-1", a, b, "--dir", "app", "--image", image]);
    expect(sandboxes).toMatchObject([{ status: "started", withheld: [] }, { status: "started" }]);

    const ran = await bento(["sandbox", "exec", "-i", a, "--", "sh", "-c", "cat > idea; cat .env; exit 5"], {
      input: "A",
    });
    expect([ran.code, ran.stdout], ran.stderr).toEqual([5, readFileSync(join(root, "app/.env"), "utf8")]);
    expect((await bento(["diff", "cp-1", "--name-only", "--sandbox", a])).stdout).toContain("idea");
    expect(await json(["save", "--tag", "mine", "--sandbox", a])).toMatchObject({ tag: "mine" });
    const selector = ["--selector", `fleet=${image}`];
    expect((await json(["sandbox", "ls", ...selector])).sandboxes.map(({ address }) => address)).toEqual([a, b]);

    const drain = async () =>
      (await json(["drain", "docker://", "--to", "rescued", ...selector])).sandboxes.map(({ status }) => status);
    expect(await drain()).toEqual(["moved", "moved"]);
    expect(names.map((name) => existsSync(join(root, "rescued", name, "idea")))).toEqual([true, false]);
    expect(await drain()).toEqual(["skipped", "skipped"]);
    await json(["sandbox", "rm", a, b]);
    expect(await Promise.all(names.map(stateOf))).toEqual(["absent", "absent"]);
  });

  test("a stopped container is a source, without running again", async () => {
    const { json, back } = setUp();
    const source = await foreignContainer("echo run >> runs");
    await docker(["wait", source]);
    await json(["migrate", `docker://${source}`, "back"]);
    expect([readFileSync(join(back, "runs"), "utf8"), await stateOf(source)]).toEqual(["run\n", "exited"]);
    const clone = `bento-clone-${(await docker(["inspect", "--format", "{{.Id}}", source])).slice(0, 12)}`;
    expect([await stateOf(clone), await docker(["images", "--quiet", clone])]).toEqual(["absent", ""]);
  });

  describe("less common ends", () => {
    test("an existing container is backed up, keeps its engine, and is put back when the command cannot start", async () => {
      const { bento, json, root } = setUp();
      const target = await foreignContainer(
        "echo old > work; exec sleep 600",
        "--user",
        "4321",
        "--tmpfs",
        "/workspace:uid=4321",
      );
      const failed = await bento(["migrate", "app", `docker://${target}`, "--", "/no/such/program"]);
      expect([failed.code, failed.stderr]).toEqual([6, expect.stringContaining("/no/such/program")]);
      expect(await inside(target, "ls /workspace | grep -v bento.yaml")).toBe("work");

      let sent = "";
      const DOCKER_HOST = await tapDocker(root, (text) => (sent += text));
      const { backups } = await json(["migrate", "app", `docker://${target}`], { env: { DOCKER_HOST } });
      expect(sent).not.toContain("libexec/bento");
      expect([backups.length, await inside(target, "cat /workspace/src/main.ts")]).toEqual([1, "export {};"]);
      await json(["open", backups[0], "--sandbox", `docker://${target}`]);
      expect(await inside(target, "ls /workspace | grep -v bento.yaml")).toBe("work");
    });

    test("a stopped sandbox is a target, and one that restarts goes on with its workload", async () => {
      const { json, app } = setUp();
      const name = containerName("stopped");
      await json(["migrate", "app", `docker://${name}/srv/app`, "--image", busyboxImage(), "--", ...WRITER]);
      await docker(["restart", name]);
      await expectWriting(name, "/srv/app/log");
      await docker(["stop", name]);
      writeFileSync(join(app, "new"), "new");
      const { backups } = await json(["migrate", "app", `docker://${name}`]);
      expect([
        backups.length,
        await inside(name, "ls /srv/app/new; ls /srv/app/log 2>/dev/null; ps -o args | grep -c 'tai[l]' || true"),
      ]).toEqual([1, "/srv/app/new\n/srv/app/log\n0"]);
    });

    test("--keep-running forks, and --via file:// keeps a copy", async () => {
      const { json, root, back } = setUp();
      const source = await foreignContainer(WRITER[2]);
      const { digest, sourceState } = await json([
        "migrate",
        `docker://${source}`,
        "back",
        "--keep-running",
        "--via",
        "file://layout",
      ]);
      expect([sourceState, readFileSync(join(root, "layout/index.json"), "utf8")]).toEqual([
        "kept",
        expect.stringContaining(digest),
      ]);
      await expectWriting(source);
      expectContinues(await inside(source, "cat /workspace/log"), readFileSync(join(back, "log"), "utf8"));
    });

    test.each([
      ["under an init", ["--init", "--restart", "always"], "exited"],
      ["that is removed when it stops", ["--rm"], "running"],
      ["that may not be traced", ["--security-opt", "seccomp=NO_PTRACE"], "exited"],
    ])("a workload %s writes no more, and its files are kept", async (_name, flags, state) => {
      const { json, back, root } = setUp();
      const profile = join(root, "seccomp.json");
      const syscalls = [{ names: ["ptrace"], action: "SCMP_ACT_ERRNO" }];
      writeFileSync(profile, JSON.stringify({ defaultAction: "SCMP_ACT_ALLOW", syscalls }));
      const source = await foreignContainer(WRITER[2], ...flags.map((flag) => flag.replace("NO_PTRACE", profile)));
      expect(await json(["migrate", `docker://${source}`, "back"])).toMatchObject({ withheld: [] });
      expect(await stateOf(source)).toBe(state);
      expect(await fileOf(source, "/workspace/log")).toBe(readFileSync(join(back, "log"), "utf8"));
    });

    test("a root container whose sidecar runs as a user keeps its secrets, its user and its limits", async () => {
      const { json, root } = setUp();
      const [source, target] = [containerName("source"), containerName("target")];
      const script = `echo PASSWORD=kept > .env; ${WRITER[2]}`;
      const sidecar = [
        "/opt/bento/bin/bento",
        "sidecar",
        "--dir",
        "/workspace",
        "--user",
        "agent",
        "--",
        "sh",
        "-c",
        script,
      ];
      await docker(["run", "--detach", "--name", source, "--memory", "1g", await imageWithEngine(root), ...sidecar]);
      await expectWriting(source);
      await json(["save", "--sandbox", `docker://${source}`]);
      expect(JSON.stringify(await json(["status", "--sandbox", `docker://${source}`]))).toMatch(/cp-\d/);
      expect(await json(["migrate", `docker://${source}`, `docker://${target}`, "--", ...WRITER])).toMatchObject({
        withheld: [],
      });
      await expectWriting(target);
      expect(await inside(target, "cat /workspace/.env; ps -o user,args | grep -m 1 'tai[l] -n' | cut -c1-5")).toBe(
        "PASSWORD=kept\nagent",
      );
      expect(await inside(source, "find /home/agent /workspace -user root")).toBe("");
      expect(await docker(["inspect", "--format", "{{.HostConfig.Memory}}", target])).toBe(String(2 ** 30));
    });

    test("a writer that cannot be frozen is named, and the migration rolls back", async () => {
      const { bento, back } = setUp();
      const source = await foreignContainer("exec sleep 600", "--user", "agent", "--tmpfs", "/workspace:uid=1000");
      await docker(["exec", "--detach", "--user", "root", source, ...WRITER]);
      await expectWriting(source);
      const { code, stderr } = await bento(["migrate", `docker://${source}`, "back"]);
      expect([code, stderr, existsSync(back)]).toEqual([7, expect.stringContaining("belongs to another user"), false]);
    });

    test("a rollback ends the workload that it had started in an existing container", async () => {
      const { bento } = setUp();
      const source = await foreignContainer("exec sleep 600", "--user", "agent", "--tmpfs", "/workspace:uid=1000");
      await docker(["exec", "--detach", "--user", "root", source, ...WRITER]);
      await expectWriting(source);
      const target = await foreignContainer("echo old > work; exec sleep 600");
      const { code } = await bento(["migrate", `docker://${source}`, `docker://${target}`, "--", "sleep", "4321"]);
      expect(code).toBe(7);
      expect(await inside(target, "ls /workspace | grep -v bento.yaml")).toBe("work");
      expect(await inside(target, "ps -o args | grep -c '^sleep 4321' || true")).toBe("0");
    });

    const relayedMb = process.env.BENTO_TEST_SLOW ? 2000 : 320;
    test.each(["binary", "node"])(
      `the %s controller relays ${relayedMb} MB in less than 300 MB`,
      { timeout: 900_000 },
      async (build) => {
        const { start } = setUp({ build });
        const source = await foreignContainer(
          `for i in 1 2 3 4; do head -c ${relayedMb / 4}000000 /dev/urandom > part$i; done; touch /done; exec sleep 900`,
        );
        const target = containerName("large");
        await expect.poll(() => inside(source, "ls /"), { timeout: 300_000, interval: 1000 }).toContain("done");
        const { child, done } = start(["migrate", `docker://${source}`, `docker://${target}`, "--json"]);
        let peakKb = 0;
        const sampler = setInterval(() => {
          const status = existsSync(`/proc/${child.pid}`) ? readFileSync(`/proc/${child.pid}/status`, "utf8") : "";
          peakKb = Math.max(peakKb, Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? 0));
        }, 200);
        const { stdout } = await done.finally(() => clearInterval(sampler));
        expect(JSON.parse(stdout).bytesSent).toBeGreaterThan(relayedMb * 1e6);
        expect(peakKb).toSatisfy((kb) => kb > 0 && kb < 300_000);
      },
    );

    test("a directory that is mounted in the target is refused", async () => {
      const { bento, app } = setUp();
      const target = await foreignContainer("exec sleep 600", "--volume", `${app}:/workspace`);
      const before = snapshot(app);
      const { code, stderr } = await bento(["migrate", "app", `docker://${target}`, "--remove-source"]);
      expect([code, stderr, snapshot(app)]).toEqual([2, expect.stringContaining("one directory"), before]);
    });

    test("a registry on loopback is named as the cause, and the new container is removed", async () => {
      const { bento } = setUp();
      const name = containerName("unreachable");
      const { code, stderr } = await bento([
        "migrate",
        "app",
        `docker://${name}`,
        "--image",
        busyboxImage(),
        "--via",
        `${services.registry}/app`,
      ]);
      expect([code, stderr, await stateOf(name)]).toEqual([6, expect.stringContaining("the sandbox itself"), "absent"]);
    });

    test("a missing image is pulled with the user's login, and is named when that fails", async () => {
      await using registry = await startRegistry({ auth: "basic" });
      const { bento, home } = setUp();
      const [name, image] = [containerName("pulled"), `${registry.host}/private/base:1`];
      const login = writeTree(join(home, "elsewhere"), { "config.json": registry.dockerConfig });
      await docker(["tag", busyboxImage(), image]);
      await docker(["push", image], { env: { DOCKER_CONFIG: login } });
      await docker(["rmi", image]);
      const args = ["migrate", "app", `docker://${name}`, "--image", image];
      expect(await bento(args)).toMatchObject({
        code: 6,
        stderr: expect.stringContaining(`Cannot pull image ${image}`),
      });
      expect(await bento(args, { env: { DOCKER_CONFIG: login } })).toMatchObject({ code: 0 });
    });

    test("a sandbox gets a token and never the password, and a new one recovers from the registry", async () => {
      await using registry = await startRegistry({ auth: "bearer" });
      const { json, home, app } = setUp();
      writeTree(home, { ".docker/config.json": registry.dockerConfig });
      const repository = `${registry.containerHost}/team/app`;
      const [one, two] = [containerName("one"), containerName("two")];
      await json(["migrate", "app", `docker://${one}`, "--image", busyboxImage(), "--via", repository]);
      const secrets = [registry.password, Buffer.from(`${registry.username}:${registry.password}`).toString("base64")];
      expect(
        await inside(
          one,
          `grep -rl ${secrets.map((text) => `-e '${text}'`).join(" ")} /root /tmp /run /workspace || true`,
        ),
      ).toBe("");
      await docker(["rm", "--force", one]);
      await json(["open", `${repository}:latest`, `docker://${two}`, "--image", busyboxImage()]);
      expect(await inside(two, "cat /workspace/.env")).toBe(readFileSync(join(app, ".env"), "utf8").trim());
    });
  });
});
