import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import {
  attachmentEntries,
  describeAttachment,
  recordAttachments,
  writeAttachment,
} from "../../../core/history/attachments.ts";
import { listCheckpoints } from "../../../core/history/tags.ts";
import { parseRemote } from "../../../core/oci/reference.ts";
import { withRepository } from "../../../core/oci/repository.ts";
import { digestOf, mediaTypes } from "../../../core/oci/spec.ts";
import { compareWithRemote, pruneRemote, recordCheckpoint } from "../../../core/sync/sync.ts";
import { aliasOf } from "../../../core/sync/tag-names.ts";
import { peer } from "../../support/peer.ts";
import { scratch } from "../../support/scratch.ts";
import { describeWith, services, uniqueName } from "../../support/services.ts";

type Peer = ReturnType<typeof peer>;

async function attachText({ store, workspaceId }: Peer, subject: string, name: string): Promise<void> {
  const content = await store.putBlob(Buffer.from(`content of ${name}`), "text/plain");
  const digest = await writeAttachment(store, loadCheckpoint(store, subject), { type: "text/plain", name, content });
  await recordAttachments(store, workspaceId, subject, [digest], {});
}

function behavesAsRemote(newRemote: () => string): void {
  /** Two machines that both have cp-1. */
  async function pair() {
    const remote = newRemote();
    const [a, b] = [peer(remote), peer(remote)];
    const first = await a.commit("first");
    await a.push();
    await b.pull();
    return { a, b, first };
  }

  test("history and names arrive, newest first, and backups stay behind", async () => {
    const remote = newRemote();
    const [a, b] = [peer(remote), peer(remote)];
    const [one, two] = [await a.commit("one"), await a.commit("two")];
    await a.tag(one, "v1");
    const shared = a.tags();
    await a.tag(two, "backup-1");
    await a.tag(two, "pre-open");
    expect((await a.push()).pushed.map(({ tag }) => tag)).toEqual(["cp-2", "latest", "cp-1", "v1"]);
    expect(await a.push()).toMatchObject({ pushed: [], bytesSent: 0 });
    expect((await b.pull({ workspaceId: undefined })).workspaceId).toBe(a.workspaceId);
    expect(b.tags()).toEqual(shared);
    expect(await b.pull()).toMatchObject({ pulled: [], bytesReceived: 0 });
  });

  test("diverged tags stay, and both lines reach both machines", async () => {
    const { a, b, first } = await pair();
    const [ours, theirs] = [await a.commit("from a"), await b.commit("from b")];
    await a.push();
    const keptAs = aliasOf("cp-2", theirs);
    expect(await b.push()).toMatchObject({
      diverged: [{ tag: "latest", local: theirs, remote: ours, keptAs }],
      renumbered: [{ tag: "cp-2", keptAs }],
    });
    const expected = { "cp-1": first, "cp-2": ours, latest: ours, [keptAs]: theirs };
    expect(await a.remoteTags()).toEqual(expected);

    expect((await b.pull()).diverged).toMatchObject([{ tag: "latest", keptAs: aliasOf("latest", ours) }]);
    expect(b.tags()).toMatchObject({ latest: theirs, "cp-2": theirs, [aliasOf("cp-2", ours)]: ours });
    expect(await b.push()).toMatchObject({ pushed: [], diverged: [{ tag: "latest" }], renumbered: [] });
    expect((await a.pull()).diverged).toEqual([]);
    expect(a.tags()).toEqual(expected);
    expect(await compareWithRemote({ ...b, head: theirs })).toMatchObject({ ahead: 1, behind: 1, digest: ours });

    const merged = await b.commit("on top of theirs", { parent: ours });
    expect((await b.push()).diverged).toEqual([]);
    expect((await a.remoteTags()).latest).toBe(merged);
  });

  test("force moves latest, and keeps what it named", async () => {
    const { a, b } = await pair();
    const [ours, theirs] = [await a.commit("from a"), await b.commit("from b")];
    await a.push();
    expect((await b.push({ force: true })).diverged).toEqual([]);
    expect(await a.remoteTags()).toMatchObject({ latest: theirs, "cp-2": ours, [aliasOf("latest", ours)]: ours });
  });

  test("a user's name that has diverged is kept on both sides", async () => {
    const { a, b } = await pair();
    const [ours, theirs] = [await a.commit("from a"), await b.commit("from b")];
    await a.tag(ours, "__proto__");
    await b.tag(theirs, "__proto__");
    await a.push();
    const { diverged } = await b.push({ tag: "__proto__" });
    expect(diverged).toEqual([{ tag: "__proto__", local: theirs, remote: ours, keptAs: aliasOf("__proto__", theirs) }]);
    expect(Object.entries(await a.remoteTags())).toContainEqual(["__proto__", ours]);
  });

  test("being behind or ahead is not divergence", async () => {
    const { a, b, first } = await pair();
    await a.commit("two");
    const newest = await a.commit("three");
    expect(await a.pull()).toMatchObject({ ahead: ["latest"], diverged: [] });
    expect(await compareWithRemote({ ...a, head: newest })).toMatchObject({ ahead: 2, behind: 0 });
    await a.push();
    expect(await b.push()).toMatchObject({ behind: ["latest"], diverged: [], pushed: [] });
    expect(await compareWithRemote({ ...b, head: first })).toMatchObject({ ahead: 0, behind: 2 });
    await b.pull();
    expect(b.tags().latest).toBe(newest);
  });

  test("a rollback of our own work moves latest, here and for others", async () => {
    const { a, b, first } = await pair();
    await a.commit("a mistake");
    await a.push();
    await b.pull();
    const redone = await a.commit("again", { parent: first });
    expect((await a.push()).diverged).toEqual([]);
    await b.pull();
    expect(b.tags().latest).toBe(redone);
  });

  test("work that was pulled but never opened is not overwritten", async () => {
    const { a, b, first } = await pair();
    const ours = await a.commit("from a");
    await a.push();
    await b.pull();
    await b.commit("on the old head", { parent: first });
    expect((await b.push()).diverged).toMatchObject([{ tag: "latest", remote: ours }]);
  });

  test("a gap in local history is not divergence", async () => {
    const { b } = await pair();
    const pruned = await b.commit("pruned");
    const newest = await b.commit("newest");
    await b.layout.update((entries) => entries.filter(({ digest }) => digest !== pruned));
    rmSync(b.store.blobPath(pruned));
    await b.push({ digests: [newest] });
    expect((await b.remoteTags()).latest).toBe(newest);
  });

  test("a fetch continues the numbering; a look leaves no history", async () => {
    const { a } = await pair();
    const second = await a.commit("second");
    await a.push();
    const c = peer(a.remote);
    const looked = await c.fetch(":cp-2", { shards: () => false });
    expect([c.tags(), looked.shards.some((shard) => c.store.hasBlob(shard))]).toEqual([{}, false]);
    await c.fetch(`@${second}`);
    expect(c.tags()).toEqual({ "cp-2": second, latest: second });
    await c.fetch(":cp-1");
    expect(c.tags().latest).toBe(second);
  });

  test("an empty remote has no checkpoint; without latest, the highest number is the newest", async () => {
    const a = peer(newRemote());
    await expect(a.fetch()).rejects.toMatchObject({ code: "NOT_FOUND" });
    expect(await compareWithRemote({ ...a, head: undefined })).toMatchObject({ digest: undefined, ahead: 0 });
    const only = await a.commit("one");
    await a.push({ tag: "cp-1" });
    expect(await a.remoteTags()).toEqual({ "cp-1": only });
    expect((await peer(a.remote).fetch()).digest).toBe(only);
    await expect(a.fetch(":cp-7")).rejects.toMatchObject({ code: "NOT_FOUND", hint: "Nearest: cp-1." });
  });

  test("another image's latest is neither pulled nor overwritten", async () => {
    const a = peer(newRemote());
    const config = await a.store.putBlob(Buffer.from("{}"), mediaTypes.config);
    const bytes = Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: mediaTypes.manifest, config, layers: [] }));
    await withRepository(parseRemote(a.remote), "push", a, async (repository) => {
      await repository.putBlob(config, () => a.store.streamBlob(config.digest));
      await repository.putManifest({ mediaType: mediaTypes.manifest, digest: digestOf(bytes), bytes }, "latest");
    });
    const ours = await a.commit("ours");
    expect((await a.push()).diverged).toMatchObject([{ tag: "latest", remote: digestOf(bytes) }]);
    const b = peer(a.remote);
    await b.pull();
    expect(b.tags()).toEqual({ "cp-1": ours });
    await expect(b.fetch(":latest")).rejects.toThrow(/not a bento checkpoint/);
  });

  test("attachments from both machines follow their checkpoint", async () => {
    const { a, b, first } = await pair();
    await attachText(a, first, "a.log");
    await attachText(b, first, "b.log");
    expect([(await a.push()).attachments, (await b.push()).attachments, (await a.push()).attachments]).toEqual([
      1, 1, 0,
    ]);
    const c = peer(a.remote);
    await Promise.all([a.pull(), c.fetch()]);
    for (const { store, workspaceId } of [a, c]) {
      expect(
        attachmentEntries(store, workspaceId, first)
          .map(describeAttachment)
          .map(({ name }) => name)
          .sort(),
      ).toEqual(["a.log", "b.log"]);
      expect(listCheckpoints(store, workspaceId)).toHaveLength(1);
      expect(store.hasBlob({ digest: digestOf("content of b.log") })).toBe(true);
    }
  });

  test("pruning deletes only our own unnamed checkpoints, with their attachments", async () => {
    const { a, b, first } = await pair();
    const [old, named, kept, newest] = [
      await b.commit("2"),
      await b.commit("3"),
      await b.commit("4"),
      await b.commit("5"),
    ];
    await attachText(b, old, "old.log");
    await b.push();
    await a.pull();
    await a.tag(named, "release");
    await a.push();
    const result = await pruneRemote({ ...b, keep: new Set([kept]) });
    expect(result).toEqual({ allowed: true, deleted: [{ tag: "cp-2", digest: old }] });
    const left = { "cp-1": first, "cp-3": named, release: named, "cp-4": kept, "cp-5": newest, latest: newest };
    expect(await a.remoteTags()).toEqual(left);
  });

  test("a damaged blob is not pushed, and a pull repairs it", async () => {
    const { a, b, first } = await pair();
    const [shard] = loadCheckpoint(b.store, first).shards;
    const path = b.store.blobPath(shard.digest);
    const good = readFileSync(path);
    writeFileSync(path, Buffer.alloc(good.length));
    const elsewhere = peer(newRemote());
    await expect(b.push({ remote: elsewhere.remote, repair: true })).rejects.toMatchObject({ code: "CORRUPT" });
    expect(await elsewhere.remoteTags()).toEqual({});
    writeFileSync(b.store.blobPath(first), "{");
    await b.pull();
    expect([readFileSync(path), b.store.readBlob(first)]).toEqual([good, a.store.readBlob(first)]);
  });

  test("Go bento's secrets layer stays here unless it is asked for", async () => {
    const { a, first } = await pair();
    await a.commit("with secrets", { layers: { secrets: { "secrets.enc": "{}" } } });
    await a.push();
    expect([await a.remoteTags(), a.notes]).toEqual([
      { "cp-1": first, latest: first },
      [expect.stringMatching(/Not pushed: cp-2/)],
    ]);
    await expect(a.push({ tag: "cp-2" })).rejects.toMatchObject({ code: "SECRETS_FOUND" });
  });

  test("machines that push at the same moment lose nothing", async () => {
    const remote = newRemote();
    const peers = [peer(remote), peer(remote), peer(remote)];
    const digests = await Promise.all(peers.map((one, n) => one.commit(`from ${n}`)));
    await Promise.all(peers.map((one) => one.push()));
    // A registry has no lock, so there the next push mends what a race overwrote.
    if (!remote.startsWith("file:")) for (const one of peers) await one.push();
    expect(new Set(Object.values(await peers[0].remoteTags()))).toEqual(new Set(digests));
  });
}

describeWith(["registry"], "a registry", () => behavesAsRemote(() => `${services.registry}/${uniqueName("sync")}`));

describe("a layout directory", () => {
  const newRemote = (): string => `file://${scratch().root}/layout`;
  behavesAsRemote(newRemote);

  test("a folder with other files is refused and left alone", async () => {
    const folder = scratch().dir("documents");
    writeFileSync(join(folder, "notes.txt"), "");
    const a = peer(`file://${folder}`);
    await a.commit("one");
    await expect(a.push()).rejects.toThrow(/not an OCI layout/);
    expect(readdirSync(folder)).toEqual(["notes.txt"]);
  });

  test("a path that is not mounted is not an empty remote", async () => {
    const missing = join(scratch().root, "drive", "app");
    await expect(peer(`file://${missing}`).fetch()).rejects.toMatchObject({ code: "IO" });
    expect(existsSync(missing)).toBe(false);
  });

  test("a corrupt blob there leaves the index as it was, until a repair", async () => {
    const a = peer(newRemote());
    const [shard] = loadCheckpoint(a.store, await a.commit("one")).shards;
    await a.push();
    writeFileSync(join(a.remote.slice(7), "blobs/sha256", shard.digest.slice(7)), Buffer.alloc(shard.size));
    const b = peer(a.remote);
    await expect(b.pull()).rejects.toThrow(`Blob ${shard.digest} in ${a.remote} does not match`);
    expect([b.tags(), b.store.hasBlob(shard)]).toEqual([{}, false]);
    await a.push({ repair: true });
    await b.pull();
    expect(b.tags()).toEqual(a.tags());
  });

  test("whatever three machines do, numbers never move and every checkpoint reaches everyone", {
    timeout: 600_000,
  }, async () => {
    const step = fc.tuple(fc.nat(2), fc.constantFrom("commit", "commit", "rollback", "push", "pull", "force"));
    const property = fc.asyncProperty(fc.array(step, { minLength: 8, maxLength: 14 }), async (steps) => {
      const remote = newRemote();
      const peers = [peer(remote), peer(remote), peer(remote)];
      const made = new Set([await peers[0].commit("root")]);
      await peers[0].push();
      for (const one of peers) await one.pull();
      const numbers = (tags: object) =>
        Object.fromEntries(Object.entries(tags).filter(([tag]) => tag.startsWith("cp-")));
      for (const [position, [who, action]] of steps.entries()) {
        const one = peers[who];
        const before = [numbers(one.tags()), numbers(await one.remoteTags())];
        if (action === "commit") made.add(await one.commit(`${position}`));
        if (action === "rollback") made.add(await one.commit(`${position}`, { parent: one.tags()["cp-1"] }));
        if (action === "push" || action === "force") await one.push({ force: action === "force" });
        if (action === "pull") await one.pull();
        expect([one.tags(), await one.remoteTags()]).toMatchObject(before);
      }
      for (const one of peers) await one.push();
      for (const one of peers) {
        await one.pull();
        expect(new Set(Object.values(one.tags()))).toEqual(made);
      }
    });
    await fc.assert(property, { seed: 3, numRuns: process.env.BENTO_TEST_SLOW ? 300 : 6 });
  });
});

test("a relayed checkpoint becomes latest only if it continues it", async () => {
  const a = peer("file:///unused");
  const [first, skipped, third] = [await a.commit("1"), await a.commit("2"), await a.commit("3")];
  await a.layout.update(() => []);
  rmSync(a.store.blobPath(skipped));
  await recordCheckpoint(a.store, a.workspaceId, loadCheckpoint(a.store, first), {});
  await recordCheckpoint(a.store, a.workspaceId, loadCheckpoint(a.store, third), {});
  expect(a.tags()).toEqual({ "cp-1": first, "cp-3": third, latest: first });
  await recordCheckpoint(a.store, a.workspaceId, loadCheckpoint(a.store, third), { ancestors: [skipped, first] });
  expect(a.tags().latest).toBe(third);
});
