import { randomBytes } from "node:crypto";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { parseRemote, repositoryName } from "../../../core/oci/reference.ts";
import { withRepository } from "../../../core/oci/repository.ts";
import { rememberTag, withMemory } from "../../../core/sync/memory.ts";
import { compareWithRemote, pruneRemote } from "../../../core/sync/sync.ts";
import { peer } from "../../support/peer.ts";
import { scratch } from "../../support/scratch.ts";
import { describeWith, services, uniqueName } from "../../support/services.ts";

/** A machine whose workspace has one large file. It is small enough to be packed without a worker thread. */
function writer(remote: string, content = randomBytes(1_500_000)) {
  const machine = peer(remote);
  const dir = machine.dir("app");
  writeFileSync(join(dir, "data.bin"), content);
  writeFileSync(join(dir, "bento.yaml"), `id: ${machine.workspaceId}\n`);
  async function change(bytes = 100): Promise<string> {
    appendFileSync(join(dir, "data.bin"), randomBytes(bytes));
    return (await save({ dir, env: machine.env })).digest;
  }
  const carry = (digest: string) => machine.push({ digests: [digest], mayCarry: true });
  return { ...machine, change, carry };
}

function carriesCheckpoints(newRemote: () => string): void {
  /** cp-1 is a whole image, and cp-2 and cp-3 are carried. */
  async function carried() {
    const a = writer(newRemote());
    const digests: string[] = [];
    const sent: number[] = [];
    while (digests.length < 3) {
      digests.push(await a.change());
      sent.push((await a.carry(digests.at(-1))).bytesSent);
    }
    return { a, digests, sent };
  }

  /** Downloading checks every blob against its digest. */
  async function expectFetches(remote: string, suffix: string, digest: string) {
    const other = peer(remote);
    const fetched = await other.fetch(suffix);
    expect(fetched.digest).toBe(digest);
    for (const shard of fetched.shards) expect(other.store.readBlob(shard.digest)).toHaveLength(shard.size);
  }

  test("bento finds them by every name, and the plain tags name only whole images", async () => {
    const { a, digests, sent } = await carried();
    expect(Math.max(...sent.slice(1))).toBeLessThan(120_000);
    const plain = Object.entries(await a.remoteTags()).filter(([tag]) => !tag.startsWith("bento-carrier-"));
    expect(Object.fromEntries(plain)).toEqual({ "cp-1": digests[0], latest: digests[0] });
    await expectFetches(a.remote, "", digests[2]);
    await expectFetches(a.remote, ":cp-2", digests[1]);
    await expectFetches(a.remote, `@${digests[1]}`, digests[1]);

    const b = peer(a.remote);
    await b.fetch(":cp-1");
    expect(await compareWithRemote({ ...b, head: digests[0] })).toMatchObject({ ahead: 0, behind: 2 });
    await b.pull();
    expect(b.tags()).toEqual(a.tags());
    for (const digest of digests) b.store.readBlob(loadCheckpoint(b.store, digest).shards[0].digest);

    await a.push();
    expect(await a.remoteTags()).toMatchObject(a.tags());
  });

  test.each([
    [100_000, "a whole image"],
    [500_000, "a carrier"],
  ])("an edit in a shard of %i bytes goes as %s, and costs at most 128 KB", async (bytes, form) => {
    const a = writer(newRemote(), randomBytes(bytes));
    await a.carry(await a.change());
    const edited = await a.change();
    const { carriedSince, bytesSent } = await a.carry(edited);
    expect(carriedSince === undefined ? "a whole image" : "a carrier").toBe(form);
    expect(bytesSent).toBeLessThan(128_000);
    await expectFetches(a.remote, "", edited);
  });

  test("a large change goes as a whole image, after which the older carriers no longer count", async () => {
    const { a } = await carried();
    const large = await a.change(2_000_000);
    const { carriedSince } = await a.carry(large);
    expect([carriedSince, (await a.remoteTags()).latest]).toEqual([undefined, large]);
    await expectFetches(a.remote, "", large);
  });

  test("another history does not hide carried work, and one that is forced keeps it under an alias", async () => {
    const { a, digests } = await carried();
    const b = peer(a.remote);
    await b.fetch(":cp-1");
    const theirs = await b.commit("from the whole image", { parent: digests[0] });
    expect((await b.push()).diverged).toMatchObject([{ tag: "latest", remote: digests[2] }]);
    await expectFetches(a.remote, "", digests[2]);

    await b.push({ force: true });
    await expectFetches(a.remote, "", theirs);
    await expectFetches(a.remote, `:latest-${digests[2].slice(7, 15)}`, digests[2]);
    const next = await a.change();
    expect((await a.carry(next)).diverged).toMatchObject([{ tag: "latest", remote: theirs }]);
    await expectFetches(a.remote, "", theirs);
  });

  test.each([
    ["a whole image", {}],
    ["a sidecar's push", { mayCarry: true, latest: null }],
  ])("a number that a carrier holds does not move to %s of another history", async (_, options) => {
    const { a, digests } = await carried();
    const b = peer(a.remote);
    await b.fetch(":cp-1");
    const theirs = await b.commit("from the whole image", { parent: digests[0] });
    const { renumbered } = await b.push({ ...options, ...(options.mayCarry && { digests: [theirs] }) });
    expect(renumbered).toEqual([
      { tag: "cp-2", local: theirs, remote: digests[1], keptAs: `cp-2-${theirs.slice(7, 15)}` },
    ]);
    await expectFetches(a.remote, ":cp-2", digests[1]);
    await expectFetches(a.remote, `:${renumbered[0].keptAs}`, theirs);
    await a.push();
    expect((await a.remoteTags())["cp-2"]).toBe(digests[1]);
  });

  test("a whole push of an earlier checkpoint leaves the carrier ahead, and going back removes it", async () => {
    const { a, digests } = await carried();
    const b = peer(a.remote);
    await b.fetch(":cp-2");
    await b.push({ digests: [digests[1]], latest: digests[1] });
    expect((await a.remoteTags()).latest).toBe(digests[1]);
    await expectFetches(a.remote, "", digests[2]);

    await a.push({ digests: [digests[1]], latest: digests[1], mayCarry: true });
    await expectFetches(a.remote, "", digests[1]);
  });

  test("pruning a carrier harms no other, and spares the last whole image", async () => {
    const { a, digests } = await carried();
    await withMemory(a.store, a.workspaceId, repositoryName(parseRemote(a.remote)), async (memory) =>
      rememberTag(memory, "cp-2", digests[1], true),
    );
    expect((await pruneRemote({ ...a, keep: new Set() })).deleted).toEqual([{ tag: "cp-2", digest: digests[1] }]);
    await expect(peer(a.remote).fetch(":cp-2")).rejects.toMatchObject({ code: "NOT_FOUND" });
    await expectFetches(a.remote, "", digests[2]);
    await expectFetches(a.remote, ":cp-1", digests[0]);
  });
}

describe("in a layout directory", () => {
  carriesCheckpoints(() => `file://${scratch().root}/remote`);

  test("a carrier whose pack is damaged is refused, and a lost one makes the next push whole", async () => {
    const a = writer(`file://${scratch().root}/remote`);
    await a.carry(await a.change());
    await a.carry(await a.change(200_000));
    const raw = await withRepository(parseRemote(a.remote), "pull", a, (it) => it.getManifest("bento-carrier-latest"));
    const pack = JSON.parse(raw.bytes.toString()).layers.find(({ size }) => size > 200_000 && size < 400_000);
    const file = join(a.remote.slice(7), "blobs/sha256", pack.digest.slice(7));
    writeFileSync(file, readFileSync(file).reverse());
    await expect(peer(a.remote).fetch()).rejects.toMatchObject({ code: "CORRUPT" });

    writeFileSync(file, "");
    const next = await a.change();
    await a.carry(next);
    expect((await a.remoteTags()).latest).toBe(next);
  });
});

describeWith(["registry"], "in a registry", () =>
  carriesCheckpoints(() => `${services.registry}/${uniqueName("carriers")}`),
);
