// biome-ignore-all lint/suspicious/noTemplateCurlyInString: devcontainer.json has this syntax
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parseDevcontainer } from "../../controller/devcontainer/config.ts";
import { containerName, inside } from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

const FILE = ".devcontainer/devcontainer.json";

describe("devcontainer.json", () => {
  test("has its ports published on loopback only, and what is unsupported named", () => {
    const config = parseDevcontainer(
      FILE,
      `{ "name": "a", "features": { "x": {} }, "mounts": [], "initializeCommand": "id", /* a comment */
        "forwardPorts": [3000, "localhost:3001", "db:5432"], "appPort": "0.0.0.0:8000:80",
        "containerEnv": { "A.B": "1", "BENTO_REMOTE": "elsewhere" }, }`,
    );
    expect(config.ports).toEqual(
      [3000, 3001].map((port) => ({ port, hostPort: port })).concat({ port: 80, hostPort: 8000 }),
    );
    expect(config.containerEnv).toEqual([]);
    expect(config.unsupported.join()).toBe(
      "features,initializeCommand,the port db:5432,containerEnv.A.B,containerEnv.BENTO_REMOTE",
    );
  });

  test.each([
    ['{ "image": "a"\n "name": "b" }', "at 2:2"],
    ['{ "forwardPorts": 3000 }', "forwardPorts has the wrong type"],
    ["[]", "does not hold an object"],
  ])("%s is refused", (text, message) => {
    expect(() => parseDevcontainer(FILE, text)).toThrow(message);
  });
});

describeWith(["docker"], "--devcontainer", () => {
  function project(config, path = FILE) {
    const machine = scratch({ env: { ...services.env, MINE: "from here" } });
    const app = writeTree(machine.dir("app"), { [path]: `// ours\n${JSON.stringify(config)}` });
    return { ...machine, app, run: (...args) => machine.bento(args, { cwd: app }) };
  }

  test("gives the image, user, variables and ports, and commands once trusted, also on the next move", async () => {
    const { run, app } = project({
      image: busyboxImage(),
      remoteUser: "1234",
      containerEnv: { BASE: "${containerWorkspaceFolder}/base" },
      remoteEnv: { PATH: "${containerEnv:PATH}:${containerEnv:BASE}", THEIRS: "${localEnv:MINE:none}" },
      forwardPorts: [38417],
      features: { "ghcr.io/devcontainers/features/go:1": {} },
      postCreateCommand: { a: 'echo "$THEIRS" > /tmp/made; sleep 600 &', b: ["touch", "it's new"] },
      postStartCommand: "echo started >> /tmp/made",
    });
    const [first, second, third] = ["a", "b", "c"].map((name) => containerName(`dev-${name}`));
    const workload = ["--", "sh", "-c", 'echo "$(id -u) $THEIRS ${PATH##*:} $(cat /tmp/made)" > /tmp/seen; sleep 600'];
    const seenIn = (name) => expect.poll(() => inside(name, "cat /tmp/seen || true"), { timeout: 60_000 });

    const untrusted = await run("migrate", app, `docker://${first}`, "--devcontainer", ...workload);
    expect(untrusted.stderr).toMatch(
      /need --trust.*postCreateCommand.*postStartCommand.*\$MINE[\s\S]*not supported: features/,
    );
    await seenIn(first).toMatch(/^1234 none \/\S*workspace\/base$/);
    expect(await docker(["port", first, "38417"])).toMatch(/^127\.0\.0\.1:/);

    expect(await run("migrate", `docker://${first}`, `docker://${second}`, "--trust")).toMatchObject({ code: 0 });
    await seenIn(second).toMatch(/^1234 from here \S+ from here\nstarted$/);
    expect((await run("diff", "cp-1", "--name-only", "--sandbox", `docker://${second}`)).stdout).toContain("it's new");

    expect(await run("open", "cp-1", `docker://${third}`, "--devcontainer", ...workload)).toMatchObject({ code: 0 });
    await seenIn(third).toMatch(/^1234 from here \S+ from here\nstarted$/);
  });

  test("leaves no sandbox when a command fails, or the file gives no image", async () => {
    const config = { build: { dockerfile: "Dockerfile" }, onCreateCommand: "echo no such package; exit 7" };
    const { run, app, root } = project(config, ".devcontainer/api/devcontainer.json");
    const name = containerName("dev-bad");
    const migrate = (...flags) => run("migrate", app, `docker://${name}`, ...flags);
    const fails = (code, text) => ({ code, stderr: expect.stringMatching(text) });
    expect(await migrate("--devcontainer")).toMatchObject(fails(3, /--devcontainer-name/));
    expect(await migrate("--devcontainer-name", "api")).toMatchObject(fails(2, /has build and no image/));
    expect(await run("migrate", app, join(root, "copy"), "--devcontainer")).toMatchObject(fails(2, /is a directory/));
    expect(await migrate("--devcontainer-name", "api", "--image", busyboxImage(), "--trust")).toMatchObject(
      fails(11, /onCreateCommand exited with 7[\s\S]*no such package/),
    );
    expect(await docker(["ps", "-aq", "--filter", `name=${name}`])).toBe("");
  });
});
