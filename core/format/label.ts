import * as z from "zod/mini";
import { digestSchema, parseJson } from "../oci/spec.ts";

/** The image config's label that holds a checkpoint's description. */
export const LABEL_KEY = "dev.bento.config";

export interface Repository {
  /** Relative to the workspace; "." for its root. */
  path: string;
  remote?: string | undefined;
  branch?: string | undefined;
  sha?: string | undefined;
}

/** Where a checkpoint was made. */
export interface Origin {
  dir: string;
  home: string;
  host: string;
}

/** A file that the shards leave out ("file") or hold with its secrets masked ("values"). */
export interface SealedFile {
  path: string;
  layer: string;
  kind: "file" | "values";
  /** Names the rest in the vault. */
  id: string;
}

/** A file whose secrets are neither masked nor sealed, because these git objects of the checkpoint hold them. */
export interface FileInGit {
  path: string;
  /** `file` is the loose object or the pack, by its path in the checkpoint. */
  objects: { id: string; file: string }[];
}

/** What was mounted at a path in the workspace. */
export interface MountId {
  path: string;
  id: string;
}

/** Go bento's record of the placeholders in one file. */
export interface ScrubRecord {
  path: string;
  contentHash?: string | undefined;
  replacements: { placeholder: string; ruleID?: string | undefined }[];
}

/** A checkpoint's description. Keys that Go bento also writes keep its names and shapes. */
export interface Label {
  schemaVersion?: string | undefined;
  workspaceId?: string | undefined;
  checkpoint?: number | undefined;
  parentCheckpoint?: string | undefined;
  created?: string | undefined;
  message?: string | undefined;
  task?: string | undefined;
  extensions?: string[] | undefined;
  repos?: Repository[] | undefined;
  /** `os` and `arch` have OCI's names, such as linux and amd64. */
  environment?: { os?: string | undefined; arch?: string | undefined; libc?: string | undefined } | undefined;
  env?: Record<string, unknown> | undefined;
  sessions?: Record<string, unknown>[] | undefined;
  origin?: Origin | undefined;
  /** The text of bento.yaml, without its head. */
  settings?: string | undefined;
  /** The bytes of bento.yaml in base64, if git tracks it: `open` must not leave it modified. */
  trackedSettings?: string | undefined;
  /** The ignore rules and layer patterns in force, which tell `open` what it must leave alone. */
  rules?: { ignore: string[]; layers: { name: string; patterns: string[] }[]; catchAll: string } | undefined;
  /** Set while a sidecar goes on without bento.yaml, or without .bentoignore, whose last text this is. */
  away?: { settingsFile?: boolean | undefined; ignoreText?: string | undefined } | undefined;
  /** "backup" for a checkpoint that `open` made. */
  status?: string | undefined;
  /** The fingerprint of the rules that every file was scanned for secrets with. */
  scannedWith?: string | undefined;
  sealed?: SealedFile[] | undefined;
  inGit?: FileInGit[] | undefined;
  /** The mounts whose files are in the checkpoint. Absent from early checkpoints. */
  mounts?: MountId[] | undefined;
  /** Paths that could not be read, and are not in the checkpoint. */
  unreadable?: string[] | undefined;
  /** The record of the sandbox's system changes, which is in an attachment, the vault ids that it uses, and its base image. */
  system?: { digest: string; size: number; sealed: string[]; image?: string | undefined } | undefined;
  scrubRecords?: ScrubRecord[] | undefined;
  /** Go bento's other keys: remote, layers, hooks, ignore, retention. */
  [other: string]: unknown;
}

const text = z.optional(z.string());
const strings = z.array(z.string());

const labelSchema = z.looseObject({
  schemaVersion: text,
  workspaceId: text,
  checkpoint: z.optional(z.int()),
  parentCheckpoint: text,
  created: text,
  message: text,
  task: text,
  extensions: z.optional(strings),
  repos: z.optional(z.array(z.object({ path: z.string(), remote: text, branch: text, sha: text }))),
  environment: z.optional(z.object({ os: text, arch: text, libc: text })),
  env: z.optional(z.record(z.string(), z.unknown())),
  sessions: z.optional(z.array(z.record(z.string(), z.unknown()))),
  origin: z.optional(z.object({ dir: z.string(), home: z.string(), host: z.string() })),
  settings: text,
  trackedSettings: text,
  away: z.optional(z.object({ settingsFile: z.optional(z.boolean()), ignoreText: text })),
  status: text,
  scannedWith: text,
  system: z.optional(z.object({ digest: digestSchema, size: z.int(), sealed: strings, image: text })),
  rules: z.optional(
    z.object({
      ignore: strings,
      layers: z.array(z.object({ name: z.string(), patterns: strings })),
      catchAll: z.string(),
    }),
  ),
  sealed: z.optional(
    z.array(z.object({ path: z.string(), layer: z.string(), kind: z.enum(["file", "values"]), id: z.string() })),
  ),
  inGit: z.optional(
    z.array(z.object({ path: z.string(), objects: z.array(z.object({ id: z.string(), file: z.string() })) })),
  ),
  mounts: z.optional(z.array(z.object({ path: z.string(), id: z.string() }))),
  unreadable: z.optional(strings),
  scrubRecords: z.optional(
    z.array(
      z.object({
        path: z.string(),
        contentHash: text,
        replacements: z.array(z.object({ placeholder: z.string(), ruleID: text })),
      }),
    ),
  ),
});

const imageConfigSchema = z.object({
  config: z.nullish(z.object({ Labels: z.nullish(z.record(z.string(), z.string())) })),
  rootfs: z.optional(z.object({ diff_ids: z.nullish(strings) })),
});

/** Reads a config blob. Early Go bento versions wrote the description as the whole blob. */
export function parseConfig(bytes: Buffer, what: string): { label: Label; diffIds: string[] } {
  const image = parseJson(bytes, imageConfigSchema, what);
  return {
    label: parseJson(image.config?.Labels?.[LABEL_KEY] ?? bytes, labelSchema, what),
    diffIds: image.rootfs?.diff_ids ?? [],
  };
}

/** Everything in the vault that a checkpoint needs. */
export function sealedIds({ sealed = [], system }: Label): string[] {
  return [...sealed.map(({ id }) => id), ...(system?.sealed ?? [])];
}
