import { SETTINGS_FILE } from "../../config/settings.ts";
import { withBentoErrors } from "../../errors.ts";
import { sessionsOf } from "../../extensions/transcripts/sessions.ts";
import type { Session } from "../../extensions/transcripts/summary.ts";
import { byPath, type Entry } from "../../format/entry.ts";
import type { Label, SealedFile } from "../../format/label.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { parentOf } from "../../fs/names.ts";
import { type Attachment, byAge, describeAttachment, subjectOf } from "../../history/attachments.ts";
import { tagOf } from "../../oci/layout.ts";
import { annotations, type Descriptor } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";
import { describeSystem, type SystemFacts } from "../../system/describe.ts";
import { loadWorkspace } from "../../workspace/workspace.ts";
import { listShards } from "./contents.ts";
import { resolveDescription } from "./description.ts";

export interface InspectOptions extends Operation {
  dir: string;
  /** Default: the head, else `latest`. */
  ref?: string | undefined;
  files?: boolean | undefined;
  referrers?: boolean | undefined;
}

export interface LayerFacts {
  name: string;
  shards: number;
  /** Absent where Go bento did not record it. */
  files: number | undefined;
  /** Compressed, in bytes. */
  size: number;
}

export interface ListedFile extends Pick<Entry, "path" | "type" | "mode" | "size" | "target"> {
  layer: string;
  /** Sealed whole, so that its mode and size are not known. */
  sealed?: true;
}

type Recorded =
  "created" | "message" | "task" | "extensions" | "repos" | "environment" | "env" | "origin" | "unreadable";

export interface Inspection extends Pick<Label, Recorded> {
  workspaceId: string;
  tag: string | undefined;
  tags: string[];
  digest: string;
  parent: string | undefined;
  sequence: number | undefined;
  layers: LayerFacts[];
  size: number;
  sealed: Pick<SealedFile, "path" | "kind">[];
  sessions: Session[];
  /** Files, symlinks and empty directories. */
  files?: ListedFile[] | undefined;
  referrers?: Attachment[] | undefined;
  /** What the sandbox had changed since its image. */
  system?: SystemFacts | undefined;
}

/** Describes a checkpoint. A remote one's shards are downloaded only to list its files. */
export function inspect(options: InspectOptions): Promise<Inspection> {
  return withBentoErrors(async () => {
    const workspace = loadWorkspace(options.dir, options);
    const { store } = workspace;
    const { checkpoint, workspaceId, tag, fetchShards, fetchSystem } = await resolveDescription(
      workspace,
      options.ref,
      options,
    );
    const { digest, label } = checkpoint;
    const { created, message, task, extensions, repos, environment, env, origin, unreadable } = label;
    const entries = store.layout(workspaceId).read();
    const layers = layersOf(checkpoint);
    if (options.files) await fetchShards(checkpoint.shards);
    await fetchSystem();
    return {
      workspaceId,
      tag,
      tags: entries.flatMap((entry) => (entry.digest === digest ? (tagOf(entry) ?? []) : [])),
      digest,
      parent: label.parentCheckpoint,
      sequence: label.checkpoint,
      ...{ created, message, task, origin, environment, extensions, repos, env, unreadable },
      layers,
      size: layers.reduce((sum, { size }) => sum + size, 0),
      sealed: [
        ...(label.sealed ?? []).map(({ path, kind }) => ({ path, kind })),
        ...(label.scrubRecords ?? []).map(({ path }) => ({ path, kind: "values" as const })),
      ],
      sessions: sessionsOf(label),
      system: await describeSystem(store, label, options),
      files: options.files ? await filesOf(store, checkpoint, options) : undefined,
      referrers: options.referrers ? referrersOf(checkpoint, entries) : undefined,
    };
  });
}

/** A checkpoint that was just fetched also lists the remote's attachments, which the local index lacks. */
function referrersOf(
  { digest, attached }: Checkpoint & { attached?: Descriptor[] },
  entries: Descriptor[],
): Attachment[] {
  return (attached ?? entries.filter((entry) => subjectOf(entry) === digest)).map(describeAttachment).sort(byAge);
}

function layersOf({ shards, manifest }: Checkpoint): LayerFacts[] {
  const counts = new Map(manifest.layers.map((layer) => [layer.digest, layer.annotations?.[annotations.fileCount]]));
  return [...new Set(shards.map(({ layer }) => layer))].sort().map((name) => {
    const own = shards.filter(({ layer }) => layer === name);
    const files = own.reduce((sum, { digest }) => sum + Number(counts.get(digest)), 0);
    const size = own.reduce((sum, shard) => sum + shard.size, 0);
    return { name, shards: own.length, files: Number.isNaN(files) ? undefined : files, size };
  });
}

async function filesOf(store: Store, { shards, label }: Checkpoint, operation: Operation): Promise<ListedFile[]> {
  const files = new Map<string, ListedFile>();
  for (const { entries, layer } of await listShards(store, shards, operation)) {
    for (const { path, type, mode, size, target } of entries)
      files.set(path, { path, layer, type, mode, size, target });
  }
  for (const { path, layer, kind } of label.sealed ?? []) {
    if (kind === "file" && path !== SETTINGS_FILE)
      files.set(path, { path, layer, type: "file", mode: 0o600, size: 0, sealed: true });
  }
  for (const path of [...files.keys()]) files.delete(parentOf(path));
  return [...files.values()].sort(byPath);
}
