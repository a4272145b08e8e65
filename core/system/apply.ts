// Lays a checkpoint's system changes over this sandbox. Everything is checked, unpacked and verified first.
import * as fs from "node:fs";
import { decodeSealedFile, decodeSealedValues } from "../archive/sealed-payload.ts";
import { readShard } from "../archive/shard-reader.ts";
import { BentoError, errno } from "../errors.ts";
import { currentEnvironment } from "../format/platform.ts";
import { writeFully } from "../fs/io.ts";
import { parentOf, toNative } from "../fs/names.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { openVault } from "../secrets/seal/vault.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { assertSameBase, type Base, imageFileOf } from "./base-image.ts";
import { type Baseline, listSystemShards, loadBaseline, writeSystemState } from "./baseline.ts";
import { type Capabilities, loadCapabilities } from "./capabilities.ts";
import { assertWritable, type FileToWrite, planApply, type SystemPlan } from "./plan.ts";
import { childOf, readSystemRecord, type SystemLabel, type SystemRecord } from "./record.ts";
import { isOnHomeVolume, namesAt, native, openRoot, type Root, statAt } from "./root.ts";
import { describeFile } from "./scan.ts";
import { Undo } from "./undo.ts";

const TEMP_NAME = ".bento-tmp-system";

export interface ApplyOptions extends Operation {
  /** Names what `undoSystem` takes back. All rounds of one migration share it. */
  undoId: string;
  /** Leaves the home alone if it is the volume that the changes were saved from, which has them and any later work. */
  keepsOwnHome?: boolean | undefined;
}

export async function applySystem(workspace: Workspace, label: SystemLabel, options: ApplyOptions): Promise<void> {
  const { store } = workspace;
  const record = readSystemRecord(store, label);
  const whole = openRoot(workspace);
  const keepsHome =
    options.keepsOwnHome && record.homeVolume !== undefined && record.homeVolume === whole.homeVolume?.id;
  const root: Root = keepsHome
    ? { ...whole, leavesOut: (path, isFolder) => isOnHomeVolume(whole, path) || whole.leavesOut(path, isFolder) }
    : whole;
  assertSameBase(record, baseOf(root));
  const [baseline, shards, secrets, capabilities] = await Promise.all([
    loadBaseline(workspace, root, options),
    listSystemShards(store, record, options),
    openSecrets(workspace, record),
    loadCapabilities(),
  ]);
  const sealedFiles = [...secrets.files.values()].map(({ entry }) => entry);
  const plan = planApply({ record, shards, sealedFiles, root, baseline });
  assertWritable(plan, root);
  if (root.home !== record.user.home) options.onNote?.(`The files of /${record.user.home} are in /${root.home} here`);

  // Beside most of the files, so that a rename puts them in place.
  const staging = root.uid === 0 && isWritable("/") ? `/${TEMP_NAME}-staging` : store.tempPath();
  fs.rmSync(staging, { recursive: true, force: true });
  fs.mkdirSync(staging, { mode: 0o700 });
  try {
    const staged = await stage(store, plan.files, secrets, staging, options);
    const undo = new Undo(workspace, options.undoId, capabilities);
    undo.begin();
    const displaced: string[] = [];
    const beforeChange = (path: string): void => {
      const isUnsaved = holdsUnsavedWork(path, root, baseline);
      if (undo.beforeChange(path) && isUnsaved && displaced.push(path) === 1) undo.keep();
    };
    carryOut(plan, staged, { undo, beforeChange, capabilities });
    if (displaced.length > 0) {
      const others = displaced.length > 1 ? ` and ${displaced.length - 1} more` : "";
      options.onNote?.(`This sandbox's own changes to /${displaced[0]}${others} are kept in ${undo.files}`);
    }
  } finally {
    fs.rmSync(staging, { recursive: true, force: true });
  }
  const checkedMs = keepsHome ? 0 : Date.now() + 1;
  writeSystemState(workspace, { createdMs: root.createdMs, digest: label.digest, checkedMs });
}

/** Takes back every `applySystem` with this id, also one that was cut short. */
export async function undoSystem(workspace: Workspace, undoId: string): Promise<void> {
  if (!new Undo(workspace, undoId, await loadCapabilities()).takeBack()) return;
  writeSystemState(workspace, { createdMs: openRoot(workspace).createdMs, checkedMs: 0 });
}

function isWritable(path: string): boolean {
  try {
    fs.accessSync(path, fs.constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function baseOf(root: Root): Base {
  return {
    name: "this sandbox",
    architecture: currentEnvironment()?.arch ?? process.arch,
    fileAt(path) {
      const stats = statAt(path);
      return stats && imageFileOf(path, stats);
    },
    hasChanged: (path) => (statAt(path)?.ctimeMs ?? 0) >= root.createdMs,
    imageNamesAt: (path) =>
      (namesAt(path) ?? []).filter((name) => {
        const stats = statAt(childOf(path, name));
        return stats && stats.ctimeMs < root.createdMs && !root.leavesOut(childOf(path, name), stats.isDirectory());
      }),
  };
}

/** Whether a path has changes of this sandbox's own that no checkpoint holds. */
function holdsUnsavedWork(path: string, root: Root, baseline: Baseline): boolean {
  const stats = statAt(path);
  if (stats?.isDirectory())
    return (namesAt(path) ?? []).some((name) => holdsUnsavedWork(childOf(path, name), root, baseline));
  if (!stats) return false;
  const volume = isOnHomeVolume(root, path) ? root.homeVolume : undefined;
  const isOwn = volume ? stats.mtimeMs >= volume.createdMs : stats.ctimeMs >= root.createdMs;
  return isOwn && !baseline.holds(describeFile(path, stats));
}

interface Secrets {
  files: Map<string, ReturnType<typeof decodeSealedFile>>;
  values: Map<string, ReturnType<typeof decodeSealedValues>>;
}

async function openSecrets({ store, env }: Workspace, { sealed }: SystemRecord): Promise<Secrets> {
  const vault = openVault(store, env);
  const secrets: Secrets = { files: new Map(), values: new Map() };
  for (const { path, kind, id } of sealed) {
    const payload = await vault.get(id);
    if (!payload) {
      throw new BentoError("SECRETS_MISSING", `The system changes include /${path}, which no key here opens`, {
        hint: "Set BENTO_SECRET_KEY both where they are pushed and here.",
      });
    }
    if (kind === "file") secrets.files.set(path, decodeSealedFile(path, payload));
    else secrets.values.set(path, decodeSealedValues(path, payload));
  }
  return secrets;
}

/** Unpacks the content of files into `staging`. Gives the temporary file of each, by its path in the record. */
async function stage(
  store: Store,
  files: FileToWrite[],
  secrets: Secrets,
  staging: string,
  { signal }: Operation,
): Promise<Map<string, string>> {
  const regular = files.filter(({ entry }) => entry.type === "file");
  const staged = new Map(regular.map(({ entry }, position) => [entry.path, `${staging}/${position}`]));
  for (const shard of new Set(regular.flatMap(({ shard }) => shard ?? []))) {
    const visit: Parameters<typeof readShard>[1] = ({ path }, contentOf) => {
      const temp = staged.get(path);
      if (!temp || contentOf || secrets.files.has(path)) return undefined;
      const fd = fs.openSync(temp, "wx", 0o600);
      let position = 0;
      return {
        write(chunk) {
          writeFully(fd, chunk, position);
          position += chunk.length;
        },
        hole(length) {
          position += length;
          fs.ftruncateSync(fd, position);
        },
        end() {
          for (const { offset, value } of secrets.values.get(path) ?? []) writeFully(fd, value, offset);
          fs.closeSync(fd);
        },
      };
    };
    await readShard(store.blob(shard.digest), visit, () => signal?.throwIfAborted());
  }
  for (const [path, { content }] of secrets.files) {
    const temp = staged.get(path);
    if (temp) fs.writeFileSync(temp, content, { mode: 0o600 });
  }
  return staged;
}

interface Tools {
  undo: Undo;
  beforeChange(path: string): void;
  capabilities: Capabilities;
}

function carryOut({ folders, files, deletions, pathOf }: SystemPlan, staged: Map<string, string>, tools: Tools): void {
  const remove = (path: string): void => fs.rmSync(native(path), { recursive: true, force: true });
  for (const path of deletions) {
    tools.beforeChange(path);
    remove(path);
  }
  for (const { path } of folders) {
    const now = statAt(path);
    if (now?.isDirectory()) tools.undo.beforeFolderChange(path, now);
    else {
      tools.beforeChange(path);
      remove(path);
      fs.mkdirSync(native(path), { recursive: true });
    }
  }
  // Second names last, when the first are in place.
  for (const file of files.toSorted(
    (a, b) => Number(Boolean(a.entry.hardLinkTo)) - Number(Boolean(b.entry.hardLinkTo)),
  )) {
    const { path, entry } = file;
    const temp = childOf(parentOf(path), TEMP_NAME);
    const content = staged.get(entry.path) ?? "";
    tools.beforeChange(path);
    remove(temp);
    if (entry.type === "symlink") fs.symlinkSync(toNative(entry.target ?? ""), native(temp));
    else if (entry.hardLinkTo && statAt(pathOf(entry.hardLinkTo)))
      fs.linkSync(native(pathOf(entry.hardLinkTo)), native(temp));
    else move(content, native(temp));
    // In this order: a change of owner clears set-id bits and capabilities.
    setOwner(temp, file);
    if (entry.type === "file") fs.chmodSync(native(temp), entry.mode);
    if (file.capability) tools.capabilities.write(temp, file.capability);
    const seconds = (entry.mtimeUs + 0.5) / 1e6;
    fs.lutimesSync(native(temp), seconds, seconds);
    if (statAt(path)?.isDirectory()) remove(path);
    // A rename, so that a running program keeps the file that it has open.
    fs.renameSync(native(temp), native(path));
    // It does nothing when both are names of one file.
    if (entry.hardLinkTo) remove(temp);
  }
  // Children first, since a folder may lose its write permission.
  for (const folder of folders.toReversed()) {
    setOwner(folder.path, folder);
    fs.chmodSync(native(folder.path), folder.mode);
  }
}

function setOwner(path: string, { uid, gid }: { uid: number; gid: number }): void {
  try {
    fs.lchownSync(native(path), uid, gid);
  } catch (error) {
    // A user can give a file only to that user's own groups.
    if (process.geteuid?.() === 0 || errno(error) !== "EPERM") throw error;
  }
}

function move(from: string, to: string | Buffer): void {
  try {
    fs.renameSync(from, to);
  } catch (error) {
    if (errno(error) !== "EXDEV") throw error;
    fs.copyFileSync(from, to);
    fs.rmSync(from);
  }
}
