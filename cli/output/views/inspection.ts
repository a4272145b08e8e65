import type { Inspection, ListedFile } from "../../../core/checkpoint/read/inspect.ts";
import { displayPath, formatBytes, formatTime, plural, shortDigest } from "../format.ts";
import { fields, type Line, type Span, styled, table } from "../styled.ts";
import { systemLines } from "./system.ts";

function section(title: string, rows: Span[][]): Line[] {
  return [
    [],
    [styled("bold", `${title}:`)],
    ...table(rows.length > 0 ? rows : [["none"]]).map((line) => ["  ", ...line]),
  ];
}

export function fileName({ path, type, target }: ListedFile): string {
  return displayPath(path) + (type === "directory" ? "/" : type === "symlink" ? ` -> ${target}` : "");
}

export function fileSize({ type, size, sealed }: ListedFile): string {
  return sealed ? "sealed" : type === "file" ? formatBytes(size) : "";
}

function describeVariable(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value);
}

export function inspectionLines(inspection: Inspection, showSessions: boolean): Line[] {
  const { origin, environment, repos = [], env = {}, sealed, unreadable = [], sessions, files, referrers } = inspection;
  const [subject, ...body] = (inspection.message ?? "").split("\n");
  const optional = (title: string, rows: Span[][]): Line[] => (rows.length > 0 ? section(title, rows) : []);
  const layerRows = inspection.layers.map(({ name, files, size, shards }) => [
    name,
    files === undefined ? "" : plural(files, "file"),
    formatBytes(size),
    plural(shards, "shard"),
  ]);
  const sessionRows = sessions.map(({ agent, sessionId, updated, messageCount, title }) => [
    agent,
    sessionId,
    formatTime(updated ?? ""),
    plural(messageCount, "message"),
    title ?? "",
  ]);
  const fileRows = files?.map((file) => [
    file.layer,
    file.sealed ? "-" : file.mode.toString(8),
    fileSize(file) || "-",
    fileName(file),
  ]);
  const referrerRows = referrers?.map(({ digest, type, size, created, name }) => [
    shortDigest(digest),
    type,
    formatBytes(size),
    formatTime(created ?? ""),
    name ?? "",
  ]);
  return [
    ...fields([
      ["Checkpoint", styled("yellow", inspection.tags.join(", ") || shortDigest(inspection.digest))],
      ["Digest", inspection.digest],
      ["Parent", inspection.parent],
      ["Workspace", inspection.workspaceId],
      ["Created", formatTime(inspection.created ?? "")],
      ["Made in", origin && `${origin.host}:${origin.dir}`],
      ["Platform", [environment?.os, environment?.arch, environment?.libc].filter(Boolean).join("/")],
      ["Message", subject],
      ...body.map((line): [string, string] => ["", line]),
      ["Task", inspection.task],
      ["Extensions", inspection.extensions?.join(", ")],
      ["Size", `${formatBytes(inspection.size)} compressed`],
      ["Sessions", sessions.length > 0 && !showSessions ? `${sessions.length} (--sessions lists them)` : undefined],
    ]),
    ...section("Layers", layerRows),
    ...optional(
      "Repositories",
      repos.map(({ path, branch, sha, remote }) => [path, branch ?? "-", sha?.slice(0, 12) ?? "-", remote ?? ""]),
    ),
    ...optional(
      "Environment",
      Object.entries(env).map(([name, value]) => [name, describeVariable(value)]),
    ),
    ...optional(
      "Sealed secrets",
      sealed.map(({ path, kind }) => [displayPath(path), kind === "file" ? "whole file" : "values"]),
    ),
    ...optional(
      "Unreadable, and not saved",
      unreadable.map((path) => [displayPath(path)]),
    ),
    ...systemLines(inspection.system, files !== undefined),
    ...(showSessions ? section("Sessions", sessionRows) : []),
    ...(referrerRows ? section("Attachments", referrerRows) : []),
    ...(fileRows ? section("Files", fileRows) : []),
  ];
}
