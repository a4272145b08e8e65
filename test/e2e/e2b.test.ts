import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Template } from "e2b";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { bentoTemplate } from "../../images/e2b/template.mjs";
import { e2bTemplateImage, refuse, runIn, useE2b } from "../support/clouds.ts";
import { fingerprintAt, smallWorkspace, WRITER } from "../support/journeys.ts";
import { builds, scratch } from "../support/scratch.ts";
import { describeWith, docker, services, uniqueName } from "../support/services.ts";
import { realTerminal } from "../support/terminal.ts";

const TEMPLATE_IMAGE = "bento-test/e2b-template:latest";

describeWith(["docker", "registry", "tmux"], "E2B", () => {
  const e2b = useE2b(() => ({ bento: TEMPLATE_IMAGE }));
  const laptop = (build = "binary") => scratch({ build, env: { ...services.env, ...e2b.env } });

  beforeAll(async () => {
    const [binary] = builds.binary;
    const input = Template.toDockerfile(bentoTemplate(binary, e2bTemplateImage()));
    await docker(["build", "--tag", TEMPLATE_IMAGE, "--file", "-", dirname(binary)], { input });
  });

  test("a sandbox from the template is checkpointed before E2B ends it without a signal", async () => {
    const machine = laptop("node");
    const via = `${services.containerRegistry}/${uniqueName("deadline")}`;
    const dir = smallWorkspace(machine.dir("app"));
    const from = e2b.calls.length;
    const options = ["--image", "bento", "-o", "on-timeout=kill", "-o", "timeout=30m"];
    await machine.json(["migrate", dir, "e2b://brief", "--via", via, ...options, "--", ...WRITER]);
    expect(e2b.calls.slice(from).map(({ route }) => route)).not.toContain("POST /files");
    const sandbox = e2b.named("brief");
    const inside = async (script: string) =>
      (await runIn(sandbox.container, ["sh", "-ec", script], { user: "user" })).stdout;
    const { dir: workspace, launch } = JSON.parse(await inside("cat /tmp/bento-*/*.launch.json"));
    expect(launch.sidecarEnv.BENTO_DEADLINE).toBe(sandbox.endAt.toISOString());

    // As if the half hour were nearly over. The workload never goes quiet, so no debounce would save this.
    const now = new Date().toISOString();
    await inside(`cd ${workspace}; echo last words > notes; bento workload deadline ${now}`);
    const pushedFiles = async () => (await machine.bento(["inspect", via, "--files"])).stdout;
    await expect.poll(pushedFiles, { timeout: 45_000, interval: 500 }).toMatch(/\bnotes\b/);
    await e2b.expire(sandbox);
    await machine.json(["open", via, join(machine.root, "recovered")]);
    expect(readFileSync(join(machine.root, "recovered/notes"), "utf8")).toBe("last words\n");
  });

  test("a target that is about to end is refused, and the source is not deleted for one that ends soon", async () => {
    const machine = laptop();
    const dir = smallWorkspace(machine.dir("app"));
    const sandbox = await e2b.create({ templateID: "base" });
    const migrate = () => machine.bento(["migrate", dir, `e2b://${sandbox.id}`, "--remove-source"]);
    e2b.age(sandbox, 200);
    expect(await migrate()).toMatchObject({
      code: 7,
      stderr: expect.stringMatching(/will be deleted in .*no more time/),
    });
    e2b.age(sandbox, 800);
    const { code, stdout } = await migrate();
    expect([code, existsSync(join(dir, "run.sh"))]).toEqual([7, true]);
    expect(stdout).toMatch(/will be deleted in \d+ minutes/);
    await e2b.kill(sandbox);
  });

  test("root's processes are frozen, thawed and ended too, and envd's supervisor is spared", async () => {
    const machine = laptop();
    const sandbox = await e2b.create({ templateID: "base" });
    const asRoot = async (script) => (await runIn(sandbox.container, ["sh", "-ec", script], { user: "root" })).stdout;
    await asRoot(`cd /home/user; mkdir app; cd app; : > log; chown -R user .; cp /bin/sleep /sbin/supervise-daemon
      setsid supervise-daemon 600 > /dev/null 2>&1 &
      setsid sh -c '${WRITER[2]}' > /dev/null 2>&1 &`);
    const [address, back] = [`e2b://${sandbox.id}/home/user/app`, join(machine.root, "back")];
    const log = () => asRoot("cat /home/user/app/log");
    expect((await machine.json(["migrate", address, back, "--keep-running"])).withheld).toEqual([]);
    await expect.poll(log, { timeout: 30_000 }).not.toBe(await log());

    expect((await machine.json(["migrate", address, back])).withheld).toEqual([]);
    expect(readFileSync(join(back, "log"), "utf8")).toBe(await log());
    const processes = await asRoot("ps -e -o stat=,args=");
    expect(processes).toMatch(/^S.* supervise-daemon/m);
    expect(processes).not.toMatch(/while/);
    await e2b.kill(sandbox);
  });

  test("a terminal and a forwarded port work through envd's streams", async () => {
    const machine = laptop();
    const args = ["migrate", smallWorkspace(machine.dir("app")), "e2b://look", "--image", "bento", "-t", "-p", "8000"];
    const { stderr } = await machine.bento([...args, "--", "bash", "--norc"]);
    const sandbox = e2b.named("look");
    expect(stderr).toContain(`published at https://8000-${sandbox.id}.e2b.app`);
    const viewer = realTerminal(machine, `${builds.binary.join(" ")} sandbox attach e2b://look`);
    await viewer.shows(/bash/);
    await viewer.enter("busybox httpd -p 127.0.0.1:3000; echo é$((6*7))", /é42/);

    const forward = machine.start(["--json", "sandbox", "forward", "e2b://look", "0:3000"]);
    onTestFinished(() => void forward.child.kill("SIGKILL"));
    await expect.poll(() => forward.output.stdout, { timeout: 60_000 }).toContain("\n");
    const reply = await fetch(
      `http://127.0.0.1:${JSON.parse(forward.output.stdout).ports[0].hostPort}/src/it's binary`,
    );
    expect(Buffer.from(await reply.arrayBuffer()).equals(readFileSync(join(machine.root, "app/src/it's binary")))).toBe(
      true,
    );
    await viewer.press("C-]", /Detached/);
    forward.child.kill("SIGINT");
    await forward.done;
    const streams = async () => (await runIn(sandbox.container, ["pgrep", "-f", "workload stream[s]"])).stdout;
    await expect.poll(streams, { timeout: 60_000 }).toBe("");
    await e2b.kill(sandbox);
  });

  test("another tool's paused sandbox, with no engine, is a source and is paused again either way", async () => {
    const machine = laptop();
    const sandbox = await e2b.create({ templateID: "base" });
    const setUp = "mkdir app; cd app; head -c 2000000 /dev/urandom > data; ln -s data link";
    await runIn(sandbox.container, ["sh", "-ec", setUp], { user: "user", cwd: "/home/user" });
    const address = `e2b://${sandbox.id}/home/user/app`;
    const expected = await fingerprintAt(machine, address);
    await e2b.pause(sandbox);
    const back = join(machine.root, "back");

    e2b.intercept(/^POST \/files/, refuse(507, "not enough disk space"), 1);
    expect((await machine.bento(["migrate", address, back])).stderr).toMatch(/disk is full/);
    expect(sandbox.state).toBe("paused");
    await machine.json(["migrate", address, back]);
    expect(await fingerprintAt(machine, back)).toBe(expected);
    expect(sandbox.state).toBe("paused");
  });
});
