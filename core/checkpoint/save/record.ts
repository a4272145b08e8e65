import { hostname } from "node:os";
import { join } from "node:path";
import { encodeSealedFile } from "../../archive/sealed-payload.ts";
import { isTrackedByGit } from "../../config/git-tracking.ts";
import { parseSettings } from "../../config/parse.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { portableSettings } from "../../config/trust.ts";
import { byPath } from "../../format/entry.ts";
import { LABEL_KEY, type Label, type SealedFile } from "../../format/label.ts";
import { type Checkpoint, contentKey, FORMAT_VERSION, SPARSE_FORMAT_VERSION } from "../../format/manifest.ts";
import { currentEnvironment } from "../../format/platform.ts";
import { EMPTY_TAR_DIGEST, encodeTimesLayer } from "../../format/times-layer.ts";
import { homeDir } from "../../fs/locations.ts";
import { readUserFile } from "../../fs/text.ts";
import { annotations, type Descriptor, digestOf, type Manifest, mediaTypes } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import { scrubText } from "../../secrets/scan/scanner.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import type { IndexedShard } from "../../workspace/file-index.ts";
import { awaySettings } from "../../workspace/kept-settings.ts";
import { scannedMounts } from "../../workspace/mounts.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { ConsistentSnapshot } from "./live/consistent-snapshot.ts";
import type { SecretPolicy } from "./secret-policy.ts";

/** The `status` of a checkpoint that `open` made. Backups are not pushed, so none is ever a parent. */
export const BACKUP_STATUS = "backup";

const MOST_LONG_PATHS = 100;

export interface Recording {
  workspace: Workspace;
  head: Checkpoint | undefined;
  scan: Scan;
  snapshot: ConsistentSnapshot["snapshot"];
  policy: SecretPolicy;
}

function scrubbed(text: string, { rules }: SecretPolicy): Promise<string> | string {
  return rules && text !== "" ? scrubText(text, rules) : text;
}

export function settingsDigest({ settingsText, id, env }: Workspace): string {
  return digestOf(portableSettings(settingsText, id, env));
}

/** The part of a label that says what is saved, as opposed to when and why. */
export async function describeContent({ workspace, head, scan, snapshot, policy }: Recording): Promise<Label> {
  const sealed: SealedFile[] = snapshot.index.sealed.map(({ path, layer, kind, id }) => ({ path, layer, kind, id }));
  const original = portableSettings(workspace.settingsText, workspace.id, workspace.env);
  const earlier = head?.label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  const asHead = original === head?.label.settings;
  const settings = asHead && head.label.scannedWith ? original : await scrubbed(original, policy);
  if (settings !== original) {
    const payload = encodeSealedFile({ mode: 0o644, mtimeUs: 0 }, Buffer.from(original));
    const id = await openVault(workspace.store, workspace.env).put(payload, earlier?.id);
    sealed.push({ path: SETTINGS_FILE, layer: "project", kind: "file", id });
  } else if (asHead && earlier) {
    sealed.push(earlier);
  }
  const { task, env } = settings === original ? workspace.settings : parseSettings(settings, SETTINGS_FILE).settings;
  // Thousands of such paths would make a config that is too large to open.
  const unlisted = new Set(scan.tooLong.slice(MOST_LONG_PATHS));
  const unreadable = snapshot.unreadable.filter((path) => !unlisted.has(path));
  return {
    task,
    env,
    settings,
    sealed: sealed.length > 0 ? sealed.sort(byPath) : undefined,
    unreadable: unreadable.length > 0 ? unreadable : undefined,
  };
}

export function isUnchanged({ workspace, head, snapshot }: Recording, content: Label): boolean {
  if (!head) return false;
  const shardsOf = (shards: Checkpoint["shards"]): string[] => shards.map((s) => `${s.layer} ${contentKey(s)}`).sort();
  const isAsOpened =
    workspace.record?.head === head.digest && workspace.record.openedSettings === settingsDigest(workspace);
  const essence = (label: Label, shards: Checkpoint["shards"]): string => {
    const sealed = label.sealed?.filter(({ path }) => !isAsOpened || path !== SETTINGS_FILE) ?? [];
    return JSON.stringify([shardsOf(shards), sealed.map(({ path, id }) => [path, id]), isAsOpened || label.settings]);
  };
  return essence(content, snapshot.index.shards) === essence(head.label, head.shards);
}

function parentOf(head: Checkpoint | undefined): string | undefined {
  return head?.label.status === BACKUP_STATUS ? head.label.parentCheckpoint : head?.digest;
}

function trackedSettings({ dir, settings, settingsText }: Workspace, { sealed }: Label): string | undefined {
  const staysHere = settings.store !== undefined || sealed?.some(({ path }) => path === SETTINGS_FILE);
  if (settingsText === undefined || staysHere || !isTrackedByGit(dir, SETTINGS_FILE)) return undefined;
  // The text is the one that was scanned for secrets, even if the file has changed since.
  return readUserFile(join(dir, SETTINGS_FILE))?.encode(settingsText).toString("base64");
}

/** Completes a label with the facts of this save. Every text that came from the user is scrubbed. */
export async function describeSave(recording: Recording, content: Label, message: string | undefined): Promise<Label> {
  const { workspace, head, scan, snapshot, policy } = recording;
  const scannedWith = policy.rules?.fingerprint;
  const allScanned = snapshot.index.shards.every((s) => !policy.guards(s.layer) || s.scannedWith === scannedWith);
  const { inGit = [] } = snapshot.index;
  const sessions = scan.sessions ?? head?.label.sessions ?? [];
  const earlierTitles = new Set(head?.label.scannedWith ? head.label.sessions?.map(({ title }) => title) : []);
  const safeSessions: Label["sessions"] = [];
  for (const session of sessions) {
    const { title } = session;
    const isSafe = typeof title !== "string" || earlierTitles.has(title);
    safeSessions.push(isSafe ? session : { ...session, title: await scrubbed(title, policy) });
  }
  return {
    schemaVersion: "1.0.0",
    workspaceId: workspace.id,
    parentCheckpoint: parentOf(head),
    created: new Date().toISOString(),
    message: message ? await scrubbed(message, policy) : undefined,
    extensions: scan.extensions,
    repos: snapshot.repos,
    mounts: scannedMounts(workspace.dir, scan).map(({ path, id }) => ({ path, id })),
    environment: currentEnvironment(),
    origin: { dir: workspace.dir, home: homeDir(workspace.env), host: hostname() },
    sessions: safeSessions.length > 0 ? safeSessions : undefined,
    rules: scan.rules,
    away: awaySettings(workspace.dir),
    trackedSettings: trackedSettings(workspace, content),
    scannedWith: allScanned ? scannedWith : undefined,
    inGit: inGit.length > 0 ? inGit.map(({ path, objects }) => ({ path, objects })) : undefined,
    ...content,
  };
}

/** Stores the config and manifest of a checkpoint. */
export async function writeCheckpoint(store: Store, label: Label, unordered: IndexedShard[]): Promise<Checkpoint> {
  // Large shards change least, and Docker reuses layers only up to the first one that differs.
  const shards = unordered.toSorted((a, b) => b.size - a.size || (a.digest < b.digest ? -1 : 1));
  const timesLayers = await storeTimes(store, shards);
  const config = Buffer.from(
    JSON.stringify({
      created: label.created,
      // As in Go bento: `COPY --from` takes a checkpoint whatever system made it. The label has the real one.
      architecture: "amd64",
      os: "linux",
      config: { Labels: { [LABEL_KEY]: JSON.stringify(label) } },
      rootfs: {
        type: "layers",
        diff_ids: [...shards.map(({ diffId }) => diffId), ...timesLayers.map(() => EMPTY_TAR_DIGEST)],
      },
    }),
  );
  const summary = {
    [annotations.created]: label.created,
    [annotations.formatVersion]: shards.some(({ sparse }) => sparse) ? SPARSE_FORMAT_VERSION : FORMAT_VERSION,
    [annotations.sequence]: String(label.checkpoint),
    [annotations.parent]: label.parentCheckpoint,
    [annotations.message]: label.message,
    [annotations.origin]: `${label.origin?.host}:${label.origin?.dir}`,
    [annotations.extensions]: label.extensions?.join(","),
    [annotations.task]: label.task,
  };
  const manifest: Manifest = {
    schemaVersion: 2,
    mediaType: mediaTypes.manifest,
    artifactType: mediaTypes.workspace,
    config: { mediaType: mediaTypes.config, digest: digestOf(config), size: config.length },
    layers: [
      ...shards.map(({ digest, size, layer, files, sparse }) => ({
        mediaType: mediaTypes.layer,
        digest,
        size,
        annotations: {
          [annotations.title]: layer,
          [annotations.fileCount]: String(files),
          ...(sparse && { [annotations.sparse]: "true" }),
        },
      })),
      ...timesLayers,
    ],
    annotations: Object.fromEntries(Object.entries(summary).flatMap(([key, value]) => (value ? [[key, value]] : []))),
  };
  const [{ digest, size }] = await Promise.all([
    store.putBlob(Buffer.from(JSON.stringify(manifest)), mediaTypes.manifest),
    store.putBlob(config, mediaTypes.config),
  ]);
  return { digest, size, manifest, label, shards };
}

/** The layer that holds the times of the shards that have their own, if any does. */
async function storeTimes(store: Store, shards: IndexedShard[]): Promise<Descriptor[]> {
  const retimed = shards.filter(({ times }) => times !== undefined);
  if (!retimed[0]) return [];
  const bytes = encodeTimesLayer(Object.fromEntries(retimed.map(({ digest, times = "" }) => [digest, times])));
  const facts = { [annotations.title]: retimed[0].layer, [annotations.fileCount]: "0", [annotations.times]: "true" };
  return [{ ...(await store.putBlob(bytes, mediaTypes.layer)), annotations: facts }];
}
