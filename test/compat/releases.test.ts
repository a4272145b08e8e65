// Today's build against what each release stored and offered. record.ts adds a release.
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { repoRoot } from "../support/builds.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { machine as newMachine, ROOT } from "./machine.ts";
import { declaredSurface, observedSurface } from "./surface.ts";
import { SESSION } from "./workspace.ts";

const releases = join(import.meta.dirname, "fixtures/releases");
const inApp = { cwd: "app" };
let today: Set<string>;

beforeAll(async () => {
  const machine = newMachine(repoRoot);
  today = new Set([...(await declaredSurface(repoRoot)), ...(await observedSurface(machine).finally(machine.remove))]);
}, 300_000);

describe.each(readdirSync(releases))("release %s", (release) => {
  const read = (name) => JSON.parse(readFileSync(join(releases, release, name), "utf8"));
  const { history, trees, undone, migrations } = read("expected.json");

  function restored() {
    const machine = newMachine(repoRoot);
    onTestFinished(machine.remove);
    machine.unpack(join(releases, release, "machine.tar.gz"));
    return machine;
  }

  test.each(["declared", "observed"])("all of its %s surface is still there", (kind) => {
    const facts = read("surface.json")[kind];
    expect(facts.length).toBeGreaterThan(200);
    expect(facts.filter((fact) => !today.has(fact))).toEqual([]);
  });

  test("its store lists, verifies and opens exactly, with sealed values and the session", async () => {
    const machine = restored();
    expect((await machine.json(["list"], inApp)).checkpoints).toMatchObject(history);
    await machine.json(["verify"], inApp);
    for (const [tag, tree] of Object.entries(trees)) {
      await machine.json(["open", tag, `${ROOT}/${tag}`], inApp);
      expect(snapshot(machine.path(tag))).toEqual(tree);
    }
    const session = machine.path("home/.claude/projects/-var-local-cp-2", `${SESSION}.jsonl`);
    expect(readFileSync(session, "utf8")).toContain("Add a greeting");
  });

  test("its workspace is unchanged, and a save and a push continue its history", async () => {
    const machine = restored();
    const settings = () => readFileSync(machine.path("app/bento.yaml"), "utf8").replace(/^head: .*/m, "");
    const before = settings();
    expect((await machine.json(["diff"], inApp)).changes).toEqual([]);
    writeTree(machine.path("app"), { "src/naïve.js": "three\n" });
    const parent = history.find(({ tags }) => tags.includes("cp-2")).digest;
    expect(await machine.json(["save"], inApp)).toMatchObject({ tag: "cp-3", parent });
    expect(settings()).toBe(before);
    await machine.json(["push", `file://${ROOT}/pushed`, "--include-secrets"], inApp);
    await machine.json(["gc", "--keep-last", "1"], inApp);
    await machine.json(["verify"], inApp);
    await machine.json(["open", `file://${ROOT}/pushed`, "copy"], { home: "friend" });
    expect(snapshot(machine.path("copy"))).toEqual(snapshot(machine.path("app")));
  });

  test("its last open can be undone", async () => {
    const machine = restored();
    await machine.json(["open", "undo", "--keep-times"], inApp);
    expect(snapshot(machine.path("app"))).toEqual(undone);
  });

  test("what it pushed opens with a recipient's key, attachment included, and runs nothing", async () => {
    const machine = restored();
    const asFriend = { home: "friend" };
    for (const [tag, tree] of Object.entries(trees)) {
      await machine.json(["open", `file://${ROOT}/pushed:${tag}`, tag], asFriend);
      expect(snapshot(machine.path(tag))).toEqual(tree);
    }
    expect(existsSync(machine.path("hook-ran"))).toBe(false);
    const attachment = [machine.binary, "attachment", `file://${ROOT}/pushed:cp-2`, "results.json"];
    expect(await machine.run(attachment, { ...asFriend, cwd: "cp-2" })).toBe('{"passed": 3}\n');
  });

  test("its approvals hold without its store", async () => {
    const machine = restored();
    rmSync(machine.path("home/.local/share/bento/store"), { recursive: true });
    await machine.json(["open", `file://${ROOT}/pushed`, "copy"]);
    expect(existsSync(machine.path("hook-ran"))).toBe(true);
    expect(await machine.run([machine.binary, "env", "export"], { cwd: "copy" })).toContain("WHO=me");
  });

  test.each(Object.keys(migrations))("a migration that it left at %s is continued", async (step) => {
    const machine = restored();
    const journals = () =>
      readdirSync(machine.path("home/.local/share/bento/migrations")).filter((name) => name.endsWith(".json"));
    const before = journals();
    const argv = [machine.binary, "migrate", `${ROOT}/${step}-source`, `${ROOT}/${step}-target`];
    expect(await machine.start(argv).done).toMatchObject({ code: 0, stderr: expect.stringContaining("interrupted") });
    expect(snapshot(machine.path(`${step}-target`))).toEqual(migrations[step]);
    expect(journals()).toHaveLength(before.length - 1);
  });
});
