import { chmodSync, existsSync, lchownSync, statSync } from "node:fs";
import { join } from "node:path";
import { type Document, isCollection, isMap, isScalar, YAMLMap, YAMLSeq } from "yaml";
import { writeFileAtomic } from "../fs/atomic.ts";
import { readUserFile, readUserText } from "../fs/text.ts";
import { isTrackedByGit } from "./git-tracking.ts";
import { hasOwnGitFolder, readHeadFile, removeHeadFile, writeHeadFile } from "./head-file.ts";
import { type ParsedSettings, parseSettings, parseYaml } from "./parse.ts";

export type { EnvReference, LayerSettings, Settings } from "./schema.ts";

export const SETTINGS_FILE = "bento.yaml";

const HEAD_LINE = /^head: sha256:[0-9a-f]{64}\n/m;
const LIST_KEYS = new Set(["extensions", "ignore", "layers", "recipients"]);

/** The bento.yaml in `dir`, checked. Undefined if there is none. */
export function readSettings(dir: string): ParsedSettings | undefined {
  const file = join(dir, SETTINGS_FILE);
  const text = readUserText(file);
  return text === undefined ? undefined : parseSettings(text, file);
}

/** Edits YAML text. Comments, order and unknown keys stay. */
export function editSettingsText(text: string, edit: (document: Document) => void, file = SETTINGS_FILE): string {
  const document = parseYaml(text, file);
  if (!isMap(document.contents)) {
    parseSettings(text, file);
    document.commentBefore ??= document.contents?.commentBefore ?? null;
    document.contents = document.createNode({});
  }
  const root = document.contents;
  // A bare `env:` holds null, in which `setIn` refuses to set a key.
  const blanks = isMap(root) ? root.items.filter(({ value }) => (isScalar(value) ? value.value : value) === null) : [];
  const originals = blanks.map((pair) => pair.value);
  for (const pair of blanks) pair.value = LIST_KEYS.has(String(pair.key)) ? new YAMLSeq() : new YAMLMap();
  edit(document);
  for (const [index, pair] of blanks.entries()) {
    if (isCollection(pair.value) && pair.value.items.length === 0) pair.value = originals[index];
  }
  return document.toString({ lineWidth: 0, flowCollectionPadding: false });
}

/** The text with this `id`, and with this `head` or none. */
export function withIdentity(text: string, id: string, head: string | undefined): string {
  const idLine = `id: ${id}\n`;
  const headLine = head ? `head: ${head}\n` : "";
  // Every save comes here, and replacing one line is both quicker than YAML and leaves the user's layout alone.
  const rest = text.replace(HEAD_LINE, "");
  const start = `\n${rest}`.indexOf(`\n${idLine}`);
  if (start >= 0 && !/^\s*(["']?head["']?\s*:|\{)/m.test(rest)) {
    if (rest !== text) return text.replace(HEAD_LINE, headLine);
    return rest.slice(0, start + idLine.length) + headLine + rest.slice(start + idLine.length);
  }
  if (text === "") return idLine + headLine;
  return editSettingsText(text, (document) => {
    document.set("id", id);
    if (head) document.set("head", head);
    else document.delete("head");
  });
}

/** Replaces bento.yaml by what `change` makes of its text, keeping its encoding, line ends, mode and owner. */
export function rewriteSettings(dir: string, change: (text: string, file: string) => string): void {
  const file = join(dir, SETTINGS_FILE);
  const original = readUserFile(file);
  const text = change(original?.text ?? "", file);
  if (text !== original?.text) replaceSettingsFile(dir, original?.encode(text) ?? text);
}

/** Replaces bento.yaml, keeping its mode and owner. */
export function replaceSettingsFile(dir: string, content: string | Buffer): void {
  const file = join(dir, SETTINGS_FILE);
  const before = statSync(file, { throwIfNoEntry: false });
  const mode = before && before.mode & 0o777;
  writeFileAtomic(file, content, { mode, onlyReplace: before !== undefined });
  const after = statSync(file);
  // The umask may have narrowed the mode, and root must not take the file from the user whose workspace this is.
  if (mode !== undefined && (after.mode & 0o777) !== mode) chmodSync(file, mode);
  const { uid, gid } = before ?? statSync(dir);
  if (process.getuid?.() !== 0 || (after.uid === uid && after.gid === gid)) return;
  try {
    lchownSync(file, uid, gid);
  } catch {
    // Root in a container may lack the capability. The file is written all the same.
  }
}

/** Edits bento.yaml atomically, creating it if need be. An edit that would make it invalid is refused. */
export function updateSettings(dir: string, edit: (document: Document) => void): void {
  rewriteSettings(dir, (text, file) => parseSettings(editSettingsText(text, edit, file), file).text);
}

/** Gives a directory its workspace before its first save or open. */
export function writeId(dir: string, id: string): void {
  if (hasOwnGitFolder(dir) && isTrackedByGit(dir, SETTINGS_FILE)) writeHeadFile(dir, { id });
  else updateSettings(dir, (document) => document.set("id", id));
}

/** Writes `id` and `head` to bento.yaml, or to the head file if git tracks bento.yaml. */
export function writeHead(dir: string, id: string, head: string): void {
  // On a branch that lacks the file, a new one would keep git from switching back.
  const isOnOtherBranch = !existsSync(join(dir, SETTINGS_FILE)) && readHeadFile(dir) !== undefined;
  if (isOnOtherBranch || isTrackedByGit(dir, SETTINGS_FILE)) {
    writeHeadFile(dir, { id, head });
    return;
  }
  rewriteSettings(dir, (text) => withIdentity(text, id, head));
  removeHeadFile(dir);
}
