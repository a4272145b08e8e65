// System changes as `inspect` and `diff` show them.
import { type Entry, sameMetadata } from "../format/entry.ts";
import type { Label } from "../format/label.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { listSystemShards } from "./baseline.ts";
import { childOf, completeRecord, ownershipIn, type Package, type SystemRecord } from "./record.ts";

export interface SystemFacts {
  image?: string | undefined;
  architecture: string;
  /** Installed or upgraded since the image. */
  packages: Package[];
  /** Added or changed since the image, as absolute paths. */
  files: string[];
  bytes: number;
}

export interface SystemDiff {
  /** A missing version means that the package was not among the changes on that side. */
  packages: { manager: Package["manager"]; name: string; from?: string | undefined; to?: string | undefined }[];
  /** "changed" includes a file of the image's that the first side had not touched. */
  files: { path: string; status: "added" | "changed" | "deleted" }[];
}

interface Contents {
  record: SystemRecord | undefined;
  /** With what tells two versions apart besides the entry. */
  files: Map<string, { entry: Entry | undefined; rest: string }>;
}

async function contentsOf(store: Store, label: Label | undefined, operation: Operation): Promise<Contents> {
  const record = completeRecord(store, label?.system);
  const files: Contents["files"] = new Map();
  if (label?.system && !record) {
    operation.onNote?.(
      `warning: the system changes saved at ${label.created} are not in the store, and count as none here`,
    );
  }
  if (!record) return { record, files };
  const ownership = ownershipIn(record);
  for (const { entries } of await listSystemShards(store, record, operation)) {
    for (const entry of entries) files.set(entry.path, { entry, rest: JSON.stringify(ownership(entry.path)) });
  }
  for (const { path, id, kind } of record.sealed) {
    files.set(path, { entry: kind === "values" ? files.get(path)?.entry : undefined, rest: id });
  }
  return { record, files };
}

/** Undefined if the checkpoint has no system changes, or the store lacks them. */
export async function describeSystem(
  store: Store,
  label: Label,
  operation: Operation,
): Promise<SystemFacts | undefined> {
  const { record, files } = await contentsOf(store, label, operation);
  if (!record) return undefined;
  const { image, architecture, packages } = record;
  const bytes = [...files.values()].reduce((sum, { entry }) => sum + (entry?.size ?? 0), 0);
  return { image, architecture, packages, files: [...files.keys()].sort().map((path) => `/${path}`), bytes };
}

/** Undefined if they are the same. */
export async function diffSystem(
  store: Store,
  from: Label | undefined,
  to: Label,
  operation: Operation,
): Promise<SystemDiff | undefined> {
  if (from?.system?.digest === to.system?.digest) return undefined;
  const [before, after] = [await contentsOf(store, from, operation), await contentsOf(store, to, operation)];
  const keptIn = ({ record }: Contents): Set<string> =>
    new Set(record?.folders.flatMap(({ path, kept = [] }) => kept.map((name) => childOf(path, name))));
  const [keptBefore, keptAfter] = [keptIn(before), keptIn(after)];
  const foldersAfter = new Set(after.record?.folders.map(({ path }) => path));
  const files: SystemDiff["files"] = [];
  for (const [path, is] of after.files) {
    const was = before.files.get(path);
    const isSame =
      was?.rest === is.rest && (was.entry && is.entry ? sameMetadata(was.entry, is.entry) : was.entry === is.entry);
    if (!isSame) files.push({ path, status: was || keptBefore.has(path) ? "changed" : "added" });
  }
  for (const path of [...before.files.keys(), ...keptBefore]) {
    const isListed = before.files.has(path) || foldersAfter.has(path.slice(0, Math.max(0, path.lastIndexOf("/"))));
    if (isListed && !after.files.has(path) && !keptAfter.has(path) && !foldersAfter.has(path))
      files.push({ path, status: "deleted" });
  }

  const packages = new Map<string, SystemDiff["packages"][number]>();
  for (const [side, { record }] of [
    ["from", before],
    ["to", after],
  ] as const) {
    for (const { manager, name, version } of record?.packages ?? []) {
      packages.set(`${manager} ${name}`, { manager, name, ...packages.get(`${manager} ${name}`), [side]: version });
    }
  }
  const changed = [...packages.values()].filter((one) => one.from !== one.to);
  if (changed.length + files.length === 0) return undefined;
  return {
    packages: changed,
    files: files.map(({ path, status }) => ({ path: `/${path}`, status })).sort((a, b) => (a.path < b.path ? -1 : 1)),
  };
}
