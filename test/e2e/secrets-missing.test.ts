import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { generateKeyPair } from "../../core/secrets/seal/key-pair.ts";
import { containerName, inside } from "../support/containers.ts";
import { commit, git } from "../support/git.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services } from "../support/services.ts";
import { sandbox } from "../support/sidecar.ts";
import { githubToken } from "../support/tokens.ts";
import { writeTree } from "../support/tree.ts";

const ANYWAY = "--allow-missing-secrets";
const WARNING = "pushed without their secrets";

/** Each call of the result is a new sandbox on one remote. */
function sandboxes() {
  const remote = `file://${scratch().root}/layout`;
  return () => {
    const box = sandbox();
    const run = (flags: string[], env = {}) =>
      box.start(["sidecar", "--grace", "60", "--remote", remote, ...flags, "--", "touch", "../ran"], { env }).done;
    return { dir: box.dir, run, ran: () => existsSync(join(box.dir, "../ran")) };
  };
}

test("a sidecar without a key brings committed secrets back as they were", async () => {
  const next = sandboxes();
  const [first, second] = [next(), next()];
  commit(first.dir, { "settings.py": `KEY = "${githubToken()}"\n`, ".env.test": "A=1\n" });
  expect(await first.run([])).toMatchObject({ code: 0, stderr: expect.not.stringContaining(WARNING) });
  expect([(await second.run([])).code, git(second.dir, "diff", "--stat")]).toEqual([0, ""]);
});

test("a sidecar without a key warns when it masks, and the next starts no workload until allowed", async () => {
  const next = sandboxes();
  const [first, second] = [next(), next()];
  writeTree(first.dir, { "a.js": githubToken(), ".env": "A=1\n" });
  expect((await first.run([])).stderr.split(WARNING)).toHaveLength(2);
  for (const _start of ["first", "second"]) {
    expect(await second.run([])).toMatchObject({ code: 10, stderr: expect.stringContaining("secrets: .env, a.js") });
  }
  writeTree(second.dir, { ".env": "A=2\n" });
  expect((await second.run([])).stderr).toContain("secrets: a.js");
  expect(second.ran()).toBe(false);
  expect([(await second.run([ANYWAY])).code, second.ran()]).toEqual([0, true]);
});

test("a sidecar that was refused gets the secrets once it has the key", async () => {
  const next = sandboxes();
  const [first, second] = [next(), next()];
  const [token, env] = [githubToken(), { BENTO_SECRET_KEY: generateKeyPair().privateKey }];
  writeTree(first.dir, { "a.js": token, ".env": "A=1\n" });
  expect((await first.run([], env)).stderr).not.toContain(WARNING);
  expect((await second.run([])).code).toBe(10);
  expect(await second.run([], env)).toMatchObject({ code: 0 });
  expect(["a.js", ".env"].map((file) => readFileSync(join(second.dir, file), "utf8"))).toEqual([token, "A=1\n"]);
});

describeWith(["docker"], "a sandbox whose files would be masked", () => {
  test("is not started by open, migrate or drain until allowed", async () => {
    const [owner, guest] = [scratch(), scratch({ env: services.env })];
    const cwd = writeTree(owner.dir("app"), { "bento.yaml": "secrets:\n  mode: scrub\n", "a.js": githubToken() });
    const remote = `file://${owner.root}/layout`;
    await owner.json(["save"], { cwd });
    await owner.json(["push", remote], { cwd });
    const name = containerName("masked");
    const copy = join(guest.dir("fleet"), name);
    await guest.json(["open", remote, copy, ANYWAY]);

    const image = ["--image", busyboxImage()];
    const migrate = ["migrate", copy, `docker://${name}`, ...image, "--settle", "0"];
    const drain = ["drain", join(guest.root, "fleet"), "--to", "docker://", ...image];
    for (const args of [["open", "latest", `docker://${name}`, ...image], drain, [...migrate, "--", "sleep", "600"]]) {
      const { code, stdout, stderr } = await guest.bento(args, { cwd: copy });
      expect([code, stdout + stderr]).toEqual([10, expect.stringContaining("lack their secrets: a.js")]);
      expect(await docker(["ps", "-aq", "--filter", `name=${name}`])).toBe("");
    }
    await guest.json([...migrate, ANYWAY, "--", "sleep", "600"]);
    expect(await inside(name, "cat /workspace/a.js")).toContain("SCRUBBED");
  });
});
