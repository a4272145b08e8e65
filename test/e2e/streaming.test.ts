// Saving, sending and unpacking overlap, and that changes nothing but the time.
import { randomBytes } from "node:crypto";
import { existsSync, linkSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { EarlyStaging } from "../../core/checkpoint/open/early-staging.ts";
import { openMerging } from "../../core/checkpoint/open/open.ts";
import { save, saveWorkspace } from "../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { listCheckpoints } from "../../core/history/tags.ts";
import { Store } from "../../core/oci/store.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { containerName } from "../support/containers.ts";
import { interpose } from "../support/interposer.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, services, uniqueName } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

/** Shorter than the time after which a held request is made again. */
const SOON = { timeout: 25_000, interval: 20 };
const NAMES = ["a.bin", "b.bin", "c.bin"];

/** Each of the files gets a shard of its own. */
function workspace(bytes = 400_000) {
  const machine = scratch();
  const cwd = writeTree(machine.dir("app"), Object.fromEntries(NAMES.map((name) => [name, randomBytes(bytes)])));
  return { machine, cwd, env: machine.env, store: new Store(machine.store), out: join(machine.root, "out") };
}

const stagedIn = (dir: string) => NAMES.filter((name) => existsSync(join(dir, ".bento-tmp-open/in", name)));

describeWith(["registry"], "while one shard is held up", () => {
  /** Keeps back the first request that matches. */
  async function holding(isHeld: (line: string) => boolean) {
    const front = await interpose(services.registry);
    const held = new Promise<Parameters<typeof front.handle>[0]>((resolve) => {
      front.handle = (exchange) => {
        if (!isHeld(exchange.line)) return exchange.pass();
        front.handle = ({ pass }) => pass();
        resolve(exchange);
      };
    });
    return { held, remote: `${front.host}/${uniqueName("streamed")}` };
  }

  test.each(["arrives", "is damaged", "is outlived"])("an open unpacks the others, and it then %s", async (end) => {
    const { machine, cwd, store } = workspace();
    const [shard] = loadCheckpoint(store, (await machine.json(["save"], { cwd })).digest).shards;
    const { held, remote } = await holding((line) => line.startsWith("GET") && line.includes(shard.digest));
    await machine.json(["push", remote], { cwd });
    const other = scratch();
    const out = join(other.root, "out");
    const { child, done } = other.start(["open", remote, out]);
    const { pass, response } = await held;
    await expect.poll(() => stagedIn(out), SOON).toHaveLength(2);
    expect(readdirSync(out)).toEqual([".bento-tmp-open"]);

    if (end === "arrives") pass();
    else if (end === "is damaged") response.writeHead(200).end(randomBytes(shard.size));
    else child.kill("SIGKILL");
    expect((await done).code).toBe({ arrives: 0, "is damaged": 4, "is outlived": null }[end]);
    if (end === "is damaged") expect(existsSync(out)).toBe(false);
    if (end !== "arrives") await other.json(["open", remote, out]);
    expect(snapshot(out)).toEqual(snapshot(cwd));
  });

  test.each(["goes on", "fails"])("a migration's target unpacks what is pushed, and the push then %s", async (end) => {
    const { machine, cwd } = workspace();
    const { held, remote } = await holding((line) => /^PUT .*\/manifests\//.test(line));
    // With a store of its own, the target has to download.
    const out = writeTree(machine.dir("out"), { "bento.yaml": `store: ${machine.root}/other-store\n` });
    const { done } = machine.start(["migrate", cwd, out, "--via", remote]);
    const { pass, response } = await held;
    await expect.poll(() => stagedIn(out), SOON).toEqual(NAMES);
    if (end === "goes on") pass();
    else response.writeHead(400).end();
    const { code, stderr } = await done;
    expect(code === 0, stderr).toBe(end === "goes on");
    expect(readdirSync(out).sort()).toEqual([...(code === 0 ? NAMES : []), "bento.yaml"].sort());
    if (code === 0) expect(snapshot(out)).toEqual(snapshot(cwd));
  });

  test("nothing goes ahead of a pre_push hook", async () => {
    const { machine, cwd, out } = workspace();
    writeFileSync(join(cwd, "bento.yaml"), "hooks:\n  pre_push: exit 1\n");
    const front = await interpose(services.registry);
    const { stderr } = await machine.bento(["migrate", cwd, out, "--via", `${front.host}/${uniqueName("hooked")}`]);
    expect(stderr).toContain("The pre_push hook");
    expect(front.requests.filter((line) => /^(PUT|PATCH) /.test(line))).toEqual([]);
  });
});

describeWith(["docker"], "a relay", () => {
  test("has each shard taken in as its part arrives, and sends none twice", async () => {
    const { machine, cwd } = workspace(6_000_000);
    Object.assign(machine.env, services.env);
    const [one, two] = ["one", "two"].map((name) => `docker://${containerName(name)}`);
    const back = join(scratch().root, "back");
    for (const args of [
      [cwd, one, "--image", busyboxImage()],
      [one, two],
    ]) {
      const { stdout, stderr } = await machine.bento(["migrate", ...args, "--json", "--log-level", "debug"]);
      expect(stderr).toContain("takeShards in");
      expect(JSON.parse(stdout).bytesSent / 18_000_000).toBeCloseTo(1, 1);
    }
    await machine.json(["migrate", two, back], { env: { BENTO_STORE: machine.dir("other-store") } });
    expect(snapshot(back)).toEqual(snapshot(cwd));
  });
});

describe("a save", () => {
  const token = `ghp_${randomBytes(40).toString("base64").replace(/\W/g, "").slice(0, 36)}`;

  test("hands on the shards without findings before the checkpoint exists", async () => {
    const { cwd, env, store } = workspace();
    writeTree(cwd, { "bento.yaml": "id: ws-streamed\n", "z.txt": `token = "${token}"\n${"filler\n".repeat(60_000)}` });
    const seen: { checkpoints: number; hasNote: boolean }[] = [];
    const onShard = ({ digest }) =>
      seen.push({
        checkpoints: listCheckpoints(store, "ws-streamed").length,
        hasNote: gunzipSync(store.readBlob(digest)).includes("z.txt\0"),
      });
    await expect(saveWorkspace({ dir: cwd, env, onShard })).rejects.toMatchObject({ code: "SECRETS_FOUND" });
    expect(seen).toEqual([]);
    const saved = await saveWorkspace({ dir: cwd, env, onShard, unattended: true });
    expect(seen).toEqual(NAMES.map(() => ({ checkpoints: 0, hasNote: false })));
    expect(saved.bytesAdded).toBeGreaterThan(1_200_000);
  });
});

describe("what was staged early", () => {
  test.each(["fits", "is of another checkpoint", "was cleared away"])("and %s leaves the right files", async (kind) => {
    const { cwd, env, store, out } = workspace();
    const first = await save({ dir: cwd, env });
    if (kind === "is of another checkpoint") writeTree(cwd, { "a.bin": "shorter" });
    const { workspaceId, digest } = await save({ dir: cwd, env });
    const early = new EarlyStaging(loadWorkspace(out, { env, mayBeMissing: true }), {});
    for (const shard of loadCheckpoint(store, first.digest).shards) early.add(shard);
    await early.finish();
    expect(stagedIn(out)).toEqual(NAMES);
    const staged = join(out, "../staged");
    linkSync(join(out, ".bento-tmp-open/in/b.bin"), staged);
    if (kind === "was cleared away") await save({ dir: out, env, skipHooks: true });
    await openMerging({ dir: out, env, ref: `${workspaceId}:${digest}` }, undefined, { early });
    expect(statSync(join(out, "b.bin")).ino === statSync(staged).ino).toBe(kind === "fits");
    rmSync(staged);
    expect(snapshot(out)).toEqual(snapshot(cwd));
  });
});
