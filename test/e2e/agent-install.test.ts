// How `--agent` gets a program and a prompt to each provider. The program is a script that notes how it was started,
// and its package comes from a stand-in for npm's registry. send-agent.test.ts runs the real agents.

import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { flyImage, useE2b, useFly } from "../support/clouds.ts";
import { useCluster } from "../support/cluster.ts";
import { containerName, stateOf } from "../support/containers.ts";
import { KEEP_IDLE_CONNECTIONS } from "../support/idle-connections.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, services, uniqueName } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

const ID = "0199aaaa-bbbb-7ccc-8ddd-eeeeeeeeeeee";
const rollout = `~/.codex/sessions/2030/01/01/rollout-2030-01-01T00-00-00-${ID}.jsonl`;
const append = (type, payload) => `echo '${JSON.stringify({ type, payload })}' >> ${rollout}`;
const PROGRAM = {
  mode: 0o755,
  content: `#!/bin/sh
[ "$1" = --version ] && echo codex-cli 9.9.9 && exit
for last; do :; done
echo "$OPENAI_API_KEY $last" >> starts
abort() { ${append("event_msg", { type: "turn_aborted" })}; exit; }
trap abort TERM
sleep 900 & wait
`,
};

/** A machine whose own `codex` cannot be copied, as on another system. */
async function laptop(env = {}) {
  const machine = scratch({ env: { ...services.env, ...env, OPENAI_API_KEY: "key" } });
  const triple = `${process.arch === "x64" ? "x86_64" : "aarch64"}-unknown-linux-musl`;
  writeTree(machine.root, { "bin/codex": PROGRAM, [`package/vendor/${triple}/bin/codex`]: PROGRAM, "app/main.py": "" });
  const manifest = { name: "@openai/codex", version: `9.9.9-linux-${process.arch}` };
  writeTree(machine.root, { "package/package.json": JSON.stringify(manifest) });
  const tarball = execFileSync("tar", ["-cz", "-C", machine.root, "package"]);
  const requests = [];
  const server = createServer(KEEP_IDLE_CONNECTIONS, ({ url, headers }, response) => {
    requests.push(url);
    const integrity = `sha512-${createHash("sha512").update(tarball).digest("base64")}`;
    const dist = { tarball: `http://${headers.host}/codex.tgz`, integrity };
    const versions = { [manifest.version]: { ...manifest, dist } };
    response.end(url.endsWith(".tgz") ? tarball : JSON.stringify({ name: manifest.name, versions }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  Object.assign(machine.env, {
    PATH: `${machine.dir("bin")}:${machine.env.PATH}`,
    npm_config_registry: `http://127.0.0.1:${server.address().port}`,
    npm_config_update_notifier: "false",
  });
  const sh = async (address, script) =>
    (await machine.json(["sandbox", "exec", address, "--", "sh", "-c", script])).stdout;
  const expectStarts = (address, lines) =>
    expect.poll(() => sh(address, "cat starts"), { timeout: 60_000, interval: 500 }).toBe(`${lines.join("\n")}\n`);
  return { ...machine, app: machine.dir("app"), requests, sh, expectStarts };
}

describeWith(["kubernetes"], "an agent", () => {
  const [e2b, fly] = [useE2b(), useFly()];

  test("is fetched once, and keeps its prompt through every provider until it has taken it", {
    timeout: 600_000,
  }, async () => {
    const cluster = await useCluster();
    const { app, bento, json, requests, sh, expectStarts } = await laptop({ ...cluster.env, ...e2b.env, ...fly.env });
    const name = uniqueName("agent");
    const [one, pod] = [`docker://${containerName("one")}`, cluster.address(name)];
    const first = await bento(["migrate", app, one, "--image", busyboxImage(), "--agent", "codex", "--prompt=-n 'go'"]);
    expect(first.stdout).toContain("codex 9.9.9, with this machine's OPENAI_API_KEY");
    expect(first.stderr).toContain("codex will ask whether you trust the folder");
    await expectStarts(one, ["key -n 'go'"]);
    const fetched = requests.length;

    await json(["migrate", one, pod]);
    await expectStarts(pod, ["key -n 'go'", "key -n 'go'"]);
    const entries = [
      { type: "session_meta", payload: { id: ID, cwd: "/workspace" } },
      { type: "response_item", payload: { type: "message", role: "user", content: "-n go" } },
    ];
    const lines = entries.map((entry) => `'${JSON.stringify(entry)}'`).join(" ");
    await sh(pod, `rm starts; mkdir -p $(dirname ${rollout}); printf '%s\\n' ${lines} > ${rollout}`);

    await json(["migrate", pod, `e2b://${name}`]);
    await expectStarts(`e2b://${name}`, [`key ${ID}`]);
    const machine = `fly://${fly.app}/${name}`;
    const route = ["--image", flyImage(), "--via", `${services.containerRegistry}/${name}`];
    await json(["migrate", `e2b://${name}`, machine, ...route, "--prompt", "next"]);
    await expectStarts(machine, [`key ${ID}`, "key next"]);
    expect(requests).toHaveLength(fetched);
  });
});

describeWith(["docker"], "--agent", () => {
  test("starts from a checkpoint, and gets no key from a machine that has not asked for it", async () => {
    const { app, json, expectStarts } = await laptop();
    const [one, two] = [`docker://${containerName("one")}`, containerName("two")];
    await json(["save", "--dir", app]);
    await json(["open", "--dir", app, "cp-1", one, "--image", busyboxImage(), "--agent", "codex", "--prompt", "go"]);
    await expectStarts(one, ["key go"]);
    const { code, stderr } = await (await laptop()).bento(["migrate", one, `docker://${two}`]);
    expect([code, stderr, await stateOf(two)]).toEqual([7, expect.stringContaining("Pass --agent codex"), "absent"]);
  });

  test("joins a sandbox with the trust given here, and goes on after a restart that it took for an interruption", async () => {
    const { app, home, bento, json, sh, expectStarts } = await laptop();
    const [one, two] = [`docker://${containerName("one")}`, `docker://${containerName("two")}`];
    writeTree(home, { ".codex/config.toml": `[projects."${app}"]\ntrust_level = "trusted"\n` });
    writeTree(app, { "bento.yaml": "env:\n  PATH: /own:/bin:/usr/bin\n" });
    await json(["migrate", app, one, "--image", busyboxImage()]);
    const moved = await bento(["migrate", one, two, "--agent", "codex", "--prompt", "go"], { cwd: app });
    expect([moved.code, moved.stderr]).toEqual([0, expect.not.stringContaining("will ask")]);
    await expectStarts(two, ["key go"]);
    expect(await sh(two, "echo $PATH")).toMatch(/^[^:]*codex[^:]*:\/own:\/bin:\/usr\/bin\n$/);

    const turn = [
      append("session_meta", { id: ID, cwd: "/workspace" }),
      append("response_item", { type: "message", role: "user", content: "go" }),
      append("event_msg", { type: "task_started" }),
    ];
    await sh(two, `mkdir -p $(dirname ${rollout}); ${turn.join("; ")}`);
    expect((await json(["sandbox", "restart", two, "--", "--search"])).workload.command).toEqual(["codex", "--search"]);
    await expect.poll(() => sh(two, `cat starts ${rollout}`), { timeout: 60_000 }).toMatch(/of your turn.*aborted/s);
  });

  test.each([
    [["--agent", "emacs"], 2, "must be one of claude, codex, opencode"],
    [["--prompt", "go"], 2, "--prompt is for an agent"],
    [["--agent", "codex", "--prompt", " "], 2, "--prompt is empty"],
    [
      ["--agent", "codex", "--prompt", "go", "--", "codex", "exec", "x"],
      2,
      "--prompt cannot be given to `codex exec x`",
    ],
    [["--agent", "opencode"], 3, "opencode is not on this machine's PATH"],
  ])("refuses %j before anything changes", async (flags, exitCode, message) => {
    const { app, bento, dir } = await laptop();
    const one = containerName("one");
    const { code, stderr } = await bento(["migrate", app, `docker://${one}`, "--image", busyboxImage(), ...flags], {
      env: { PATH: dir("bin") },
    });
    expect([code, stderr, await stateOf(one)]).toEqual([exitCode, expect.stringContaining(message), "absent"]);
  });
});
