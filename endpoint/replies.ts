// What an engine answers. A sandbox is not trusted, so each reply has a schema.
import * as z from "zod/mini";
import { isWorkspaceId } from "../core/oci/layout.ts";
import { digestSchema, isTag } from "../core/oci/spec.ts";
import { MAX_CHANGES, MAX_INLINE_BYTES, MAX_LISTED, type Method, PROTOCOL_VERSION } from "./protocol.ts";

const text = z.string().check(z.maxLength(8192));
const texts = z.array(text).check(z.maxLength(MAX_LISTED));
const count = z.int().check(z.nonnegative());
const absolutePath = text.check(z.regex(/^(\/|[A-Za-z]:\\|\\\\)[^\0]*$/));
const workspaceId = z.string().check(z.refine(isWorkspaceId));
const tag = z.string().check(z.refine(isTag));
const blobs = z.array(z.object({ digest: digestSchema, size: count })).check(z.maxLength(10_000));
const digests = z.array(digestSchema).check(z.maxLength(MAX_LISTED));
const names = z.array(z.object({ tag, digest: digestSchema })).check(z.maxLength(MAX_LISTED));
const nothing = z.object({});
const settings = z.optional(z.string().check(z.maxLength(1024 * 1024)));
const processes = z.array(z.object({ pid: count, command: text, reason: text })).check(z.maxLength(MAX_LISTED));
const freeze = z.object({ token: text, unfrozen: processes });

const outgoing = z.object({
  digest: digestSchema,
  /** What a push uploaded. */
  bytesSent: count,
  /** The blobs that go in a bundle, and their bytes in base64 if they are few. */
  blobs,
  inline: z.optional(z.base64().check(z.maxLength(MAX_INLINE_BYTES * 2))),
  /** Those of them that the target may unpack before the rest has come. */
  shards: digests,
  /** Blobs that the target rebuilds. Each one's recipe is in the bundle, and its sources are there or known. */
  deltas: z.array(z.object({ digest: digestSchema, size: count, recipe: digestSchema })).check(z.maxLength(MAX_LISTED)),
  /** Earlier versions of the blobs. If the target has some, less needs to be sent. */
  bases: blobs,
  /** The blob that holds the sealed files. */
  envelope: z.optional(digestSchema),
  attachments: digests,
  /** Nearest first. They tell the target whether this checkpoint continues its history. */
  ancestors: digests,
  /** The checkpoints at which the source's work was migrated before, newest first. */
  hops: digests,
});

const objectId = z.string().check(z.regex(/^[\da-f]{40,64}$/));
const refs = z.object({
  ids: z.array(z.tuple([text, objectId])).check(z.maxLength(MAX_CHANGES)),
  branch: z.optional(text),
  head: z.optional(objectId),
  stashes: z.array(z.object({ id: objectId, message: z.string() })).check(z.maxLength(MAX_CHANGES)),
});
const change = z.object({
  path: text,
  type: z.optional(z.enum(["file", "directory", "symlink"])),
  installation: z.optional(text),
  fingerprint: z.optional(text),
});
const sideDescription = z.object({
  changes: z.array(change).check(z.maxLength(MAX_CHANGES)),
  databases: texts,
  repositories: z.array(z.object({ folder: text, now: refs, base: z.optional(refs) })).check(z.maxLength(MAX_LISTED)),
  settings: z.optional(z.object({ before: z.string(), after: z.string() })),
});

export const mergeReport = z.object({
  kept: texts,
  conflicts: texts,
  keptRefs: z.array(z.object({ repository: text, was: text, ref: text, id: objectId })).check(z.maxLength(MAX_LISTED)),
});

export const replySchemas = {
  hello: z.object({
    dir: absolutePath,
    /** The same for two sides that are one directory, as with a bind mount. */
    identity: z.optional(text),
    isEmpty: z.boolean(),
    /** It holds more than bento.yaml. */
    hasFiles: z.boolean(),
    /** `none`: no checkpoint was ever saved or opened here. `partial`: a restore is waiting, running or was cut short. */
    restored: z.enum(["none", "partial", "whole"]),
    /** Where this side keeps the transfer's bundle. */
    bundleFile: absolutePath,
    workspaceId,
    /** The text of bento.yaml. */
    settings,
    /** What the sidecar runs or last ran, and where it pushes. */
    command: z.optional(z.array(z.string()).check(z.maxLength(10_000))),
    sidecarRemote: z.optional(text),
    /** The public keys that its sidecar seals for, oldest first. */
    recipients: texts,
    /** Set once that command has finished. */
    exitCode: z.optional(count),
    /** The names of the workload's variables, besides those of every process in the sandbox. */
    variables: texts,
    /** The sidecar carries system changes. */
    system: z.optional(z.boolean()),
    /** The workload has a terminal. */
    tty: z.optional(z.boolean()),
    /** The agent of `--agent`, with the names of the variables that it was given. */
    agent: z.optional(
      z.object({ name: text, version: text.check(z.regex(/^\d+\.\d+\.\d+(-[\w.]+)?$/)), variables: texts }),
    ),
    /** A migration has taken the workload away. */
    released: z.boolean(),
    /** Whom the workload runs as, unless that is root. */
    user: z.optional(z.string().check(z.regex(/^\d{1,10}:\d{1,10}$/))),
    /** Set when a sidecar is at work there. */
    sidecarPid: z.optional(count),
    /** PID 1 only keeps the sandbox up, whatever becomes of the other processes. */
    initIdles: z.boolean(),
  }),
  checkRoute: nothing,
  renewLock: nothing,
  freeze,
  renew: nothing,
  capture: z.object({
    outgoing,
    isDirect: z.boolean(),
    tag,
    freeze: z.optional(freeze),
    unreadable: texts,
    ignored: texts,
  }),
  resolve: z.object({
    digest: digestSchema,
    tag: z.optional(tag),
    workspaceId,
    settings,
    repository: z.optional(text),
    /** The one that its system changes were made on. */
    image: z.optional(text),
  }),
  send: outgoing,
  lacks: z.object({ blobs }),
  expectBundle: nothing,
  pack: nothing,
  prefetch: nothing,
  takeShards: nothing,
  receive: nothing,
  open: z.object({
    digest: digestSchema,
    backup: z.optional(z.object({ workspaceId, digest: digestSchema, tag, created: z.boolean() })),
    merged: z.optional(mergeReport),
    /** The target has changes of its own, so it waits for the last round. This names the state that it stays in. */
    postponed: z.optional(text),
    /** The checkpoint's nearest ancestors that the target lacks. */
    lacked: digests,
    underMounts: texts,
    withheldFiles: texts,
    withheldSettings: texts,
    missingSecrets: texts,
    advice: texts,
    resume: z.optional(text),
  }),
  sendHistory: z.object({ outgoing, checkpoints: digests, names: z.optional(names) }),
  receiveHistory: nothing,
  recordHop: nothing,
  ancestry: z.object({ ancestors: digests, hops: digests }),
  targetChanges: z.object({ base: z.optional(digestSchema), side: z.optional(sideDescription) }),
  sourceChanges: sideDescription,
  launch: nothing,
  settle: z.object({ exit: z.optional(z.object({ exitCode: count, output: text })) }),
  confirm: nothing,
  withdraw: nothing,
  compare: z.object({ equal: z.boolean(), uncarried: z.optional(text) }),
  revert: nothing,
  remove: z.object({ left: texts }),
  release: z.object({ survivors: processes }),
  finish: nothing,
  describeAgent: z.object({
    answers: z.record(z.string(), z.unknown()),
    identity: z.object({ name: z.optional(text), email: z.optional(text) }),
    prompt: z.optional(z.object({ text: z.string(), before: z.optional(text) })),
  }),
  findAgent: z.object({
    dir: absolutePath,
    /** The workload's PATH. */
    path: text,
    /** Absent when it runs. */
    problem: z.optional(text),
    architecture: z.enum(["x64", "arm64"]),
    libc: z.optional(z.enum(["glibc", "musl"])),
  }),
  setUpAgent: z.object({ question: z.optional(text) }),
  run: z.object({ exitCode: count.check(z.lte(255)), stdout: z.string(), stderr: z.string() }),
} satisfies Record<Method, z.ZodMiniType>;

export type Replies = { [Name in Method]: z.infer<(typeof replySchemas)[Name]> };
export type Outgoing = Replies["send"];

/** A request gets any number of notes and progress reports, then one result or error. */
export const messageSchema = z.object({
  bento: z.literal(PROTOCOL_VERSION),
  id: z.int(),
  note: z.optional(z.string()),
  progress: z.optional(z.object({ phase: text, doneBytes: z.optional(count), totalBytes: z.optional(count) })),
  ready: z.optional(z.object({ digest: digestSchema, size: count, isShard: z.boolean() })),
  error: z.optional(z.object({ code: z.string(), message: z.string(), hint: z.optional(z.string()) })),
  result: z.optional(z.unknown()),
});

export type Message = z.infer<typeof messageSchema>;
