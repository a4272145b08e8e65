// A checkpoint's shards have no owners and lie at the root. An image's layers need both changed, so they are written anew.
import { rmSync } from "node:fs";
import { memberSizesFor } from "../archive/member-cuts.ts";
import { readShard } from "../archive/shard-reader.ts";
import { ShardWriter } from "../archive/shard-writer.ts";
import { encodeHeader, paddingAfter } from "../archive/tar-header.ts";
import { directoryEntry, type Entry, isOutside } from "../format/entry.ts";
import type { Shard } from "../format/manifest.ts";
import { timeReader } from "../format/times.ts";
import { encodeName, parentOf } from "../fs/names.ts";
import { type Descriptor, mediaTypes } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import type { ImageFile } from "../system/base-image.ts";
import { CAPABILITY_ATTRIBUTE } from "../system/capabilities.ts";
import { childOf, type Ownership, ownershipIn, type SystemRecord } from "../system/record.ts";

export type Layer = Descriptor & { diffId: string };
type Owner = Pick<Ownership, "uid" | "gid"> & Partial<Ownership>;

class LayerWriter {
  readonly paths = new Set<string>();
  private readonly writer: ShardWriter;

  constructor(writer: ShardWriter) {
    this.writer = writer;
  }

  /** Starts an entry. A name is written as it is, where a shard would escape one that looks like a whiteout. */
  add(entry: Entry, { uid, gid, capability }: Owner, { asLink = false, isWhiteout = false } = {}): void {
    const pax = {
      ...(uid + gid > 0 && { uid: String(uid), gid: String(gid) }),
      ...(capability && {
        [`SCHILY.xattr.${CAPABILITY_ATTRIBUTE}`]: Buffer.from(capability, "base64").toString("latin1"),
      }),
      ...(isWhiteout && { path: encodeName(entry.path).toString("latin1") }),
    };
    this.paths.add(entry.path);
    this.writer.writeHeader(encodeHeader(entry, asLink, undefined, pax), entry.path, asLink ? 0 : entry.size);
  }

  /** Copies a shard's entries to the paths that `place` gives, and leaves out those that it gives none. */
  async copy(
    store: Store,
    shard: Pick<Shard, "digest" | "times">,
    place: (path: string) => string | undefined,
    ownerOf: (path: string) => Owner,
    { signal }: Operation,
  ): Promise<void> {
    const nextTime = shard.times === undefined ? undefined : timeReader(shard.times);
    const visit: Parameters<typeof readShard>[1] = (entry, contentOf) => {
      const mtimeUs = nextTime && entry.type !== "directory" ? nextTime() : entry.mtimeUs;
      const path = place(entry.path);
      if (path === undefined || this.paths.has(path)) return undefined;
      const hardLinkTo = contentOf && place(contentOf.path);
      this.add({ ...entry, path, hardLinkTo, mtimeUs }, ownerOf(entry.path), { asLink: hardLinkTo !== undefined });
      if (contentOf || entry.type !== "file") return undefined;
      return {
        write: (chunk) => this.writer.write(chunk),
        end: () => this.writer.write(Buffer.alloc(paddingAfter(entry.size))),
      };
    };
    await readShard(store.blob(shard.digest), visit, () => signal?.throwIfAborted());
  }
}

async function writeLayer(store: Store, fill: (layer: LayerWriter) => Promise<void>): Promise<Layer> {
  const output = store.tempPath();
  const writer = new ShardWriter({ output, threads: 1, memberSizes: memberSizesFor("deps"), bases: [] });
  try {
    await fill(new LayerWriter(writer));
    const { digest, size, diffId } = await writer.finish();
    await store.commitBlob(output, digest);
    return { mediaType: mediaTypes.layer, digest, size, diffId };
  } finally {
    writer.close();
    rmSync(output, { force: true });
  }
}

export function systemLayer(
  store: Store,
  record: SystemRecord,
  base: Map<string, ImageFile>,
  operation: Operation,
): Promise<Layer> {
  return writeLayer(store, async (layer) => {
    for (const folder of record.folders)
      if (folder.path !== "") layer.add(directoryEntry(folder.path, folder.mode), folder);
    const ownership = ownershipIn(record);
    for (const shard of record.shards) await layer.copy(store, shard, (path) => path, ownership, operation);
    const stays = new Map(
      record.folders.map(({ path, kept = [], spared = [] }) => [path, new Set([...kept, ...spared])]),
    );
    for (const path of base.keys()) {
      const [folder, name] = [parentOf(path), path.slice(path.lastIndexOf("/") + 1)];
      if (stays.get(folder)?.has(name) !== false || layer.paths.has(path)) continue;
      const whiteout: Entry = { path: childOf(folder, `.wh.${name}`), type: "file", mode: 0, size: 0, mtimeUs: 0 };
      layer.add(whiteout, { uid: 0, gid: 0 }, { isWhiteout: true });
    }
  });
}

/** Files outside the workspace are left out: the system changes have the home as it was. */
export function workspaceLayer(
  store: Store,
  shards: Shard[],
  dir: string,
  owner: Owner,
  operation: Operation,
): Promise<Layer> {
  return writeLayer(store, async (layer) => {
    layer.add(directoryEntry(dir, 0o755), owner);
    const place = (path: string): string | undefined => (isOutside(path) ? undefined : `${dir}/${path}`);
    for (const shard of shards) await layer.copy(store, shard, place, () => owner, operation);
  });
}
