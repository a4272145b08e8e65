// Run by `npm run test:install`, which makes the installations.
import { randomBytes } from "node:crypto";
import { cpSync, existsSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { containerName, inside } from "../support/containers.ts";
import { repoRoot, scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, runTool, services } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

const installs = process.env.BENTO_TEST_INSTALLS ?? "";

const PROGRAM = `
import { BentoError, conformanceSuite, list, loadEngine, type MigrateResult, migrate, save } from "bento-sandbox";
import boxes from "./boxes/index.js";

const [dir = ""] = process.argv.slice(2);
const { tag } = await save({ dir });
const moved: MigrateResult = await migrate({ source: dir, target: "boxes://one", providers: [boxes] });
// @ts-expect-error: the types are real ones
const failure: unknown = await list({ directory: dir, dir: "/no/such/dir" }).catch((error) => error);
const suite = conformanceSuite(() => ({ definition: boxes, engine: loadEngine }));
for (const check of suite.checks) await check.run();
await suite.cleanUp();
console.log(JSON.stringify([tag, moved.route, failure instanceof BentoError && failure.code]));
`;

describe.runIf(installs).each(["tarball", "git"])("installed from a %s", (kind) => {
  const project = join(installs, kind);

  function user() {
    const machine = scratch({ env: { ...services.env, npm_config_offline: "true" } });
    // The engine that the installed package compiled.
    writeTree(machine.home, { ".local/share/bento/engines": { link: join(project, "data/bento/engines") } });
    const env = { ...machine.env, PATH: `${join(project, "node_modules/.bin")}:${machine.env.PATH}` };
    const app = writeTree(machine.dir("app"), { "notes.md": "only here\n", "model.bin": randomBytes(5_000_000) });
    return {
      machine,
      env,
      app,
      run: (program: string, ...args: string[]) => runTool(program, args, { cwd: machine.root, env }),
    };
  }

  describeWith(["docker"], "the command", () => {
    test("saves, migrates to Docker and back, and is a kubectl plugin", async () => {
      const { machine, app, run } = user();
      expect(existsSync(join(project, "node_modules/bento-sandbox/dist/bento"))).toBe(false);
      const name = containerName("installed");
      await run("bento", "save", "--dir", app);
      await run("bento", "migrate", app, `docker://${name}`, "--image", busyboxImage());
      expect(await inside(name, "cat /workspace/notes.md")).toBe("only here");
      await run("bento", "migrate", `docker://${name}`, "back", "--remove-source");
      expect(snapshot(join(machine.root, "back"))).toEqual(snapshot(app));
      expect(await run("kubectl-bento", "list", "--dir", app)).toContain("cp-1");
      // Each provider's SDK loads, and only then finds that it has no credentials.
      const { findings } = JSON.parse(await run("sh", "-c", "bento doctor --json k8s://a e2b:// fly://a || :"));
      expect(findings.map(({ code }) => code)).toEqual(["AUTH", "AUTH", "AUTH"]);
    });
  });

  test("the library has types, and a third party's provider passes the conformance suite", async () => {
    const { machine, env, app, run } = user();
    writeTree(project, { "main.ts": PROGRAM });
    cpSync(join(repoRoot, "test/support/fixtures/bento-provider-boxes/index.js"), join(project, "boxes/index.js"));
    const compile = ["--strict", "--checkJs", "--module", "nodenext", "--types", "node", "--outDir", "out", "main.ts"];
    await runTool(join(repoRoot, "node_modules/.bin/tsc"), compile, { cwd: project, env });
    Object.assign(env, { BOXES_DIR: machine.dir("boxes") });
    expect(JSON.parse(await run("node", join(project, "out/main.js"), app))).toEqual(["cp-1", "relay", "NOT_FOUND"]);
  });
});

test.runIf(installs)("the README's install runs the binary, which finds the package's source", async () => {
  const machine = scratch();
  // Without Node or npm.
  const env = { ...machine.env, PATH: join(installs, "global/bin") };
  const app = writeTree(machine.dir("app"), { "notes.md": "only here\n" });
  await runTool(join(env.PATH, "bento"), ["save"], { cwd: app, env });
  expect(await runTool(join(env.PATH, "kubectl-bento"), ["list"], { cwd: app, env })).toContain("cp-1");
  expect(existsSync(join(realpathSync(join(env.PATH, "bento")), "../../scripts/binary.ts"))).toBe(true);
});
