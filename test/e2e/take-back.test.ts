import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { run } from "../support/move.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services, uniqueName } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

function setUp(env = {}) {
  const box = scratch({ env });
  const app = writeTree(box.dir("app"), { both: "0", theirs: "0" });
  /** A directory with a store of its own, as another machine has. */
  const elsewhere = (name) => writeTree(box.dir(name), { "bento.yaml": `store: ${box.root}/${name}.store\n` });
  const read = (path) => readFileSync(join(box.root, path), "utf8");
  const tagsIn = async (dir) => (await box.json(["list", "--dir", dir])).checkpoints.flatMap(({ tags }) => tags);
  return { ...box, app, elsewhere, read, tagsIn };
}

test.each([[["--relay"]], [["--via", "file://layout"]]])("work comes back over two hops with %j", async (route) => {
  const { json, bento, app, elsewhere, read } = setUp();
  const [a, b] = [elsewhere("a"), elsewhere("b")];
  await json(["migrate", app, a, ...route]);
  writeTree(a, { theirs: "in a" });
  await json(["save", "--dir", a]);
  writeTree(a, { both: "in a" });
  await json(["migrate", a, b, ...route]);
  expect((await bento(["diff", "cp-1", "--name-only", "--dir", b])).stdout).toBe("both\ntheirs\n");
  writeTree(b, { added: "in b" });
  writeTree(app, { note: "mine" });
  await json(["save", "--dir", app]);
  // Retention keeps the checkpoint that the sides parted at.
  await json(["gc", "--keep-last", "1", "--dir", app]);
  const before = snapshot(writeTree(app, { both: "mine" }));

  const lists = { kept: ["note"], conflicts: ["both"], keptRefs: [] };
  expect(await json(["migrate", b, app, "--dry-run", ...route])).toMatchObject({ targetFiles: "merged", ...lists });
  expect(snapshot(app)).toEqual(before);
  const { stdout } = await bento(["migrate", b, app, "--remove-source", ...route]);
  expect(stdout).toMatch(/Kept .*\n {2}note\n.*both sides.*\n {2}both\n/);
  expect(["note", "both", "theirs", "added"].map((name) => read(`app/${name}`))).toEqual([
    "mine",
    "in a",
    "in a",
    "in b",
  ]);
  expect(existsSync(b)).toBe(false);
  expect((await bento(["list", "--graph", "--dir", app])).stdout.match(/○ +\S+/g)).toEqual([
    expect.stringContaining("cp-1"),
  ]);

  const ways = [...stdout.matchAll(/bento open (\S+)/g)];
  expect(ways).toHaveLength(1);
  await json(["open", ways[0][1], "--keep-times", "--dir", app]);
  expect(snapshot(app)).toEqual(before);
});

test("pins and names come back with their checkpoints, and keep them from retention", async () => {
  const { json, bento, app, elsewhere } = setUp();
  const a = elsewhere("a");
  await json(["save", "--tag", "tested", "--dir", app]);
  await json(["migrate", app, a]);
  for (const tag of ["tested", "before-deletion-3"]) {
    await json(["save", "--tag", tag, "--dir", writeTree(a, { theirs: tag })]);
  }
  await json(["migrate", writeTree(a, { theirs: "gone" }), app, "--remove-source"]);
  await json(["gc", "--keep-last", "1", "--dir", app]);

  const tags = (await json(["list", "--dir", app])).checkpoints.flatMap(({ tags }) => tags);
  const held = async (ref) => (await bento(["cat", ref, "theirs", "--dir", app])).stdout;
  expect(await held("before-deletion-3")).toBe("before-deletion-3");
  expect([await held("tested"), await held(tags.find((tag) => tag.startsWith("tested-")))]).toEqual(["0", "tested"]);
});

test("--exact gives the source's files", async () => {
  const { json, app, root } = setUp();
  await json(["migrate", app, "away"]);
  const away = writeTree(join(root, "away"), { both: "theirs", theirs: "1" });
  writeTree(app, { note: "mine", both: "mine" });
  expect(await json(["migrate", away, app, "--exact", "--dry-run"])).toMatchObject({
    targetFiles: "replaced",
    kept: [],
  });
  expect(await json(["migrate", away, app, "--exact"])).toMatchObject({ kept: [], backups: [expect.any(String)] });
  expect(snapshot(app)).toEqual(snapshot(away));
});

test("a source that has gone back to before the hop takes the target with it", async () => {
  const { json, app, elsewhere, read } = setUp();
  await json(["save", "--dir", app]);
  writeTree(app, { theirs: "a mistake" });
  const a = elsewhere("a");
  await json(["migrate", app, a]);
  await json(["open", "cp-1", "--dir", a]);
  writeTree(app, { note: "mine" });
  expect([(await json(["migrate", a, app])).kept, read("app/theirs")]).toEqual([["note"], "0"]);
});

test("with --no-history, earlier checkpoints stay behind and the graph has no gap", async () => {
  const { json, bento, app, elsewhere, tagsIn } = setUp();
  const a = elsewhere("a");
  await json(["migrate", app, a]);
  await json(["save", "--dir", writeTree(a, { both: "1" })]);
  await json(["migrate", writeTree(a, { both: "2" }), app, "--no-history"]);
  expect((await tagsIn(app)).filter((tag) => tag.startsWith("cp-"))).toEqual(["cp-1", "cp-3"]);
  expect((await bento(["list", "--graph", "--dir", app])).stdout).toMatch(/^● +cp-3.*\n○ +cp-1/);
});

describeWith(["docker"], "with Docker", () => {
  test("laptop, a, b, laptop: history follows, and the laptop keeps its commit", async () => {
    const box = setUp(services.env);
    const { json, bento, app, read } = box;
    const sh = (script) => run(box, app, "sh", "-ec", script);
    const [a, b] = [uniqueName("a"), uniqueName("b")];
    onTestFinished(() => docker(["rm", "--force", "--volumes", a, b]).then(() => {}));
    sh("echo private > private; git init -qb main; git add both theirs; git commit -qm base");
    await json(["save", "--dir", app]);
    sh("rm private");
    await json(["migrate", app, `docker://${a}`, "--image", busyboxImage()]);
    await docker(["exec", a, "sh", "-c", "echo 1 > /workspace/theirs"]);
    await json(["migrate", `docker://${a}`, `docker://${b}`]);
    expect((await bento(["diff", "--sandbox", `docker://${b}`, "cp-2", "--name-only"])).stdout).toBe("theirs\n");
    // It holds a file that was deleted before the workspace left this machine.
    expect((await bento(["diff", "--sandbox", `docker://${b}`, "cp-1"])).code).toBe(3);

    sh("echo mine > both; git commit -qam mine; echo mine > note");
    const kept = [".git/refs/heads/main", "both", "note"];
    expect((await json(["migrate", `docker://${b}`, app, "--dry-run"])).kept).toEqual(kept);
    expect(await json(["migrate", `docker://${b}`, app])).toMatchObject({
      kept,
      conflicts: [],
      backups: [expect.any(String)],
    });
    expect([read("app/theirs"), sh("git fsck; git log --format=%s; git diff --name-only")]).toEqual([
      "1\n",
      "mine\nbase\ntheirs",
    ]);
  });

  test("a merge whose workload fails is rolled back, and can be repeated", async () => {
    const { json, bento, app } = setUp(services.env);
    const name = uniqueName("merge");
    onTestFinished(() => docker(["rm", "--force", "--volumes", name]).then(() => {}));
    const inside = (script) => docker(["exec", "--workdir", "/workspace", name, "sh", "-c", script]);
    await json(["migrate", app, `docker://${name}`, "--image", busyboxImage()]);
    await inside("echo mine | tee note both");
    writeTree(app, { both: "1", theirs: "1" });
    const before = await inside("stat -c '%n %Y' note both theirs; cat note both theirs");
    for (const command of [["/no/such/program"], ["sh", "-c", "exit 3"]]) {
      expect((await bento(["migrate", app, `docker://${name}`, "--settle", "5", "--", ...command])).code).not.toBe(0);
      expect(await inside("stat -c '%n %Y' note both theirs; cat note both theirs")).toBe(before);
    }
    expect(await json(["migrate", app, `docker://${name}`])).toMatchObject({ kept: ["note"], conflicts: ["both"] });
    expect(await inside("cat both theirs")).toBe("11");
  });
});
