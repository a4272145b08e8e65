import { readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { inside } from "../../fs/paths.ts";
import type { Delivery, StagedFile, StateFile, Target } from "../extension.ts";
import { below, namesOf, readRange, realPath, statOf } from "../files.ts";
import type { Host } from "../host.ts";
import { exportPath, rememberExports, writeExport } from "../outside/exports.ts";
import { placeFile, replaceValues } from "../outside/merge.ts";
import { copyId, movedDir, WORKSPACE } from "../outside/stored-paths.ts";
import { refusal } from "../outside/target.ts";
import { headerOf, type Json, linesOf, objectOf, parseObject, stringOf } from "../transcripts/transcript.ts";
import { unzstd } from "../transcripts/zstd.ts";
import { claimFiles } from "./shared.ts";

// Codex keeps all projects' sessions ("rollouts") in folders by date, and builds its databases from them.

export const STORED = "/~/.codex";
const AREAS = ["sessions", "archived_sessions"];
const ROLLOUT = /^rollout-(\d{4})-(\d\d)-(\d\d)T.*?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})?\.jsonl/;
const ANY_ROLLOUT = /^rollout-.+\.jsonl(?:\.zst|\.bento-\w+)?$/;
/** The entries from which Codex learns a session's directory. */
const HAS_CWD = /"type":\s*"(?:session_meta|turn_context|thread_settings_applied)"/;

interface Claim {
  id: string;
  cwd: string;
  isSubagent: boolean;
  /** A fork holds only what came after this point of another rollout. */
  base?: { id: string; bytes: number } | undefined;
}

export const codexHome = (host: Host): string => host.folder("CODEX_HOME", ".codex");

function metaOf(file: string): Json {
  if (!file.endsWith(".zst")) return objectOf(headerOf(file).payload);
  try {
    const text = unzstd(readFileSync(file));
    return objectOf(parseObject(text.toString("utf8", 0, text.indexOf("\n"))).payload);
  } catch {
    return {};
  }
}

function ownCwd(host: Host, meta: Json): string | undefined {
  const cwd = stringOf(meta.cwd);
  return cwd && (inside(host.dir, cwd) ?? inside(host.dir, realPath(cwd)));
}

function baseOf(meta: Json): Claim["base"] {
  const { thread_id: id, end_byte_offset: bytes } = objectOf(meta.history_base);
  return typeof id === "string" && typeof bytes === "number" ? { id, bytes } : undefined;
}

/** The folders that hold rollouts, relative to Codex's home. */
function rolloutFolders(host: Host): string[] {
  const children = (folder: string): string[] =>
    namesOf(join(codexHome(host), folder), "directory").map((name) => `${folder}/${name}`);
  const days = children("sessions").flatMap(children).flatMap(children);
  return [...AREAS.filter((area) => statOf(join(codexHome(host), area))), ...days];
}

function storedPath(folder: string, name: string): string {
  return `${STORED}/${folder.replace(/^[^/]+/, `$&/${WORKSPACE}`)}/${name.replace(/\.zst$/, "")}`;
}

/** A rollout as plain text, up to `bytes`. */
function plainCopy(host: Host, file: string, bytes?: number): string {
  if (!file.endsWith(".zst") && bytes === undefined) return file;
  const [copy] = rememberExports(host, `rollout:${file}:${bytes}`, [file], () => {
    const { size = 0, mtimeMs = 0 } = statOf(file) ?? {};
    const content = file.endsWith(".zst")
      ? unzstd(readFileSync(file))
      : readRange(file, 0, Math.min(size, bytes ?? size));
    const source = exportPath(host, `${file}:${bytes}`, ".jsonl");
    writeExport(host, source, content.subarray(0, bytes), mtimeMs);
    return [{ source }];
  });
  return copy?.source ?? file;
}

export function findRollouts(host: Host): StateFile[] {
  const claim = (file: string): Claim | undefined | null => {
    if (!ANY_ROLLOUT.test(basename(file))) return undefined;
    const meta = metaOf(file);
    if (typeof meta.id !== "string") {
      // Early versions wrote another header, without a directory.
      if (Object.keys(headerOf(file)).length > 0) return undefined;
      if (statOf(file)?.size) host.note(`${file} is skipped: its first line does not say which project it belongs to`);
      return null;
    }
    const cwd = ownCwd(host, meta);
    const isSubagent = "subagent" in objectOf(meta.source);
    return cwd === undefined ? undefined : { id: meta.id, cwd, isSubagent, base: baseOf(meta) };
  };
  const files: StateFile[] = [];
  const ids = new Set<string>();
  const bases: NonNullable<Claim["base"]>[] = [];
  for (const folder of rolloutFolders(host)) {
    for (const [name, { id, cwd, isSubagent, base }] of claimFiles(host, join(codexHome(host), folder), claim)) {
      const session = isSubagent || name.includes(".bento-") ? undefined : { id, cwd };
      files.push({
        path: storedPath(folder, name),
        source: plainCopy(host, join(codexHome(host), folder, name)),
        session,
      });
      ids.add(id);
      if (base) bases.push(base);
    }
  }
  // A session that was forked from another project's needs that session, so it is saved up to the fork only.
  for (const { id } of bases) {
    const found = ids.has(id) ? undefined : rolloutWithId(host, id);
    ids.add(id);
    if (!found) continue;
    const bytes = Math.max(...bases.map((base) => (base.id === id ? base.bytes : 0)));
    files.push({ path: storedPath(found.folder, found.name), source: plainCopy(host, found.file, bytes) });
    const further = baseOf(metaOf(found.file));
    if (further) bases.push(further);
  }
  return files;
}

function rolloutWithId(host: Host, id: string): { folder: string; name: string; file: string } | undefined {
  for (const folder of rolloutFolders(host).reverse()) {
    const names = namesOf(join(codexHome(host), folder), "file");
    const name = names.find((each) => each.replace(/\.zst$/, "").endsWith(`-${id}.jsonl`));
    if (name) return { folder, name, file: join(codexHome(host), folder, name) };
  }
  return undefined;
}

/** A rollout's entries up to `bytes`, after those of the rollouts that it was forked from. */
export function* rolloutEntries(host: Host, file: string, bytes = Infinity, seen = new Set<string>()): Generator<Json> {
  const base = baseOf(metaOf(file));
  if (base && !seen.has(base.id)) {
    const parent = rolloutWithId(host, base.id);
    if (parent) yield* rolloutEntries(host, parent.file, base.bytes, seen.add(base.id));
    else host.note(`The session was forked from ${base.id}, which is not on this machine, so its start is missing`);
  }
  let offset = 0;
  for (const line of linesOf(plainCopy(host, file))) {
    offset += line.length;
    if (offset > bytes) return;
    yield parseObject(line.toString());
  }
}

export function locateRollout(host: Host, path: string): Target | undefined {
  for (const area of AREAS) {
    const rest = below(`${STORED}/${area}/${WORKSPACE}`, path);
    const isRollout = rest !== undefined && ANY_ROLLOUT.test(basename(rest)) && !rest.endsWith(".zst");
    if (isRollout) return { root: codexHome(host), path: `${area}/${rest}` };
  }
  return undefined;
}

/** The rollout that is here under a target's name: it may have been archived or compressed meanwhile. */
function localRollout({ root, path }: Target): string | undefined {
  const name = basename(path);
  const date = ROLLOUT.exec(name)?.slice(1, 4).join("/");
  const paths = [path, `archived_sessions/${name}`, `sessions/${date}/${name}`];
  return paths.flatMap((each) => [each, `${each}.zst`]).find((each) => statOf(join(root, each)));
}

export function placeRollout(delivery: Delivery, { staged }: StagedFile, wanted: Target): boolean {
  const { host } = delivery;
  const meta = metaOf(staged);
  const [id, cwd] = [stringOf(meta.id), stringOf(meta.cwd)];
  if (!id || !cwd || !wanted.path.includes(id)) throw refusal("it does not start like a Codex session");

  // Ids are unique on a machine. Where another directory has this one, the workspace gets a copy.
  const isOwn = (path: string | undefined): boolean =>
    !path || ownCwd(host, metaOf(join(wanted.root, path))) !== undefined;
  const copy = { ...wanted, path: wanted.path.replace(id, copyId(host, id)) };
  const original = localRollout({ ...wanted, path: wanted.path.replace(/\.bento-\w+$/, "") });
  const isCopy = localRollout(copy) !== undefined || !isOwn(original);
  const chosen = isCopy ? copy : wanted;
  const local = localRollout(chosen);
  if (!isOwn(local)) throw refusal("another project has a session of that name");
  // Codex prefers a plain rollout to a compressed one, so the plain one must be no shorter.
  if (local?.endsWith(".zst") && lineCount(staged) <= lineCount(plainCopy(host, join(wanted.root, local))))
    return false;

  const adapt = (dir: string): string => movedDir(host, delivery.origin, dir);
  return placeFile(
    delivery,
    staged,
    { ...chosen, path: local?.replace(/\.zst$/, "") ?? chosen.path },
    (line, index) => {
      const renamed = isCopy ? line.replaceAll(id, copyId(host, id)) : line;
      if (index > 0 && !HAS_CWD.test(line.slice(0, 200))) return renamed;
      const moved = replaceValues(renamed, "cwd", adapt).replace(
        /(?<="runtime_workspace_roots":\[)"(?:[^"\\]|\\.){1,4096}"/g,
        (quoted) => replaceValues(`"cwd":${quoted}`, "cwd", adapt).slice('"cwd":'.length),
      );
      if (index > 0) return moved;
      if (ownCwd(host, objectOf(parseObject(moved).payload)) === undefined) throw refusal("it names another project");
      return rebased(host, moved, meta);
    },
  );
}

/** A new path changes the length of the rollout that a fork starts from, so the fork's offset must follow. */
function rebased(host: Host, header: string, meta: Json): string {
  const base = baseOf(meta);
  const end = objectOf(meta.history_base).end_ordinal_exclusive;
  if (!base || typeof end !== "number") return header;
  const copied = rolloutWithId(host, copyId(host, base.id));
  const parent = copied ?? rolloutWithId(host, base.id);
  if (!parent) return header;
  let offset = 0;
  for (const line of linesOf(plainCopy(host, parent.file))) {
    if (Number(/"ordinal":\s*(\d+)/.exec(line.toString("latin1", 0, 200))?.[1]) >= end) break;
    offset += line.length;
  }
  const renamed = copied ? header.replaceAll(base.id, copyId(host, base.id)) : header;
  return renamed.replace(/(?<="end_byte_offset":\s*)\d+/, String(offset));
}

function lineCount(file: string): number {
  let count = 0;
  for (const _line of linesOf(file)) count++;
  return count;
}
