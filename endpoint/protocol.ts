// The controller drives the engine at each side through `bento endpoint`: one line of JSON per request and per reply.
// A sandbox's replies are not trusted, so each has a schema. Requests come from the controller, and have types only.
import * as z from "zod/mini";
import { isWorkspaceId } from "../core/oci/layout.ts";
import { digestSchema, isTag } from "../core/oci/spec.ts";
import type { Launch } from "../providers/provider.ts";

export const PROTOCOL_VERSION = 2;
/** Starts every line of ours, which tells it from what a login shell or a hook prints. */
export const LINE_START = '{"bento":';
/** A bundle up to this size travels inside the reply and the next request, which saves three remote calls. */
export const MAX_INLINE_BYTES = 256 * 1024;
/** Lists of paths are cut to this length. */
export const MAX_LISTED = 1000;
/** A dry run compares no more changed paths than this. */
export const MAX_CHANGES = 100_000;
export const LEASE_MS = 60_000;

/** What every request says about its side. */
export interface Context {
  /** The workspace. `hello` finds it when the address names none. */
  dir: string;
  /** The provider's scheme, if this side is a sandbox. */
  sandbox?: string | undefined;
  /** Laid over the engine's environment for this request: approvals and the key. */
  env: Record<string, string>;
  /** The text of a Docker `config.json` for the route's registry. */
  dockerConfig?: string | undefined;
  /** On a source: the address to which viewers should follow the workload. */
  movingTo?: string | undefined;
  /** On the copy of a stopped source, which cannot see its system changes: the head must have them. */
  needsSavedSystem?: boolean | undefined;
  /** On a source: saves its system changes too. */
  system?: { image?: string | undefined; command?: readonly string[] | undefined } | undefined;
  /** Names the transfer's temporary files, so that a repeated command replaces what an interrupted one left. */
  transferId: string;
  /** Set on the source of a migration. `hello` takes the sandbox's lock, and `finish` or `release` gives it up. */
  lock?: MigrationLock | undefined;
}

export interface MigrationLock {
  /** The same for each run of one command on one machine. */
  owner: string;
  /** The target's address, for the message that refuses another migration. */
  target: string;
}

export interface BlobRef {
  digest: string;
  size: number;
}

/** A blob that can travel ahead of its checkpoint: it is pushed, or for a relay it is in the source's store. */
export interface ReadyBlob extends BlobRef {
  /** It holds files of the workspace, with their times, so the target may unpack it at once. */
  isShard: boolean;
}

export function partFile(bundleFile: string, part: number): string {
  return `${bundleFile}.${part}`;
}

/** Where a checkpoint goes: pushed to a repository, or listed for a relay, without the blobs in `known`. */
export interface Destination {
  /** The public key for which sealed files are wrapped. */
  recipient: string;
  repository?: string | undefined;
  known: string[];
}

/** Where the target finds a checkpoint: pulled from `repository`, or as a bundle, which is `blobs` one after another. */
export interface Incoming extends Omit<Outgoing, "digest" | "bytesSent" | "bases"> {
  /** The size of each part of the bundle but the last. */
  partBytes: number;
  repository?: string | undefined;
}

export interface Requests {
  hello: { role: "source" | "target"; workspace?: string | undefined };
  checkRoute: { repository: string; access: "push" | "pull" };
  renewLock: object;
  freeze: object;
  renew: { token: string };
  /** Saves, after freezing if asked, and sends the checkpoint. `hooks` is for a workload that is not frozen. */
  capture: {
    workspaceId: string;
    freeze: boolean;
    hooks: boolean;
    destination: Destination;
    /** A checkpoint that the target has. A change to it that fits in the reply is not pushed, but left to `send`. */
    directFrom?: string | undefined;
    /** Where the controller will push it, which `pre_push` may forbid. */
    mirror?: string | undefined;
  };
  /** Looks up a checkpoint that exists, locally or in a registry. */
  resolve: { ref: string };
  /** Sends a stored checkpoint, or one in `origin`, which is fetched only if it has to go elsewhere. */
  send: { digest: string; origin?: string | undefined; destination: Destination; isLaterRound?: boolean };
  lacks: { blobs: BlobRef[] };
  /** Makes room for one more bundle, after the last `open` has cleared up. */
  expectBundle: object;
  /** Writes a bundle in parts, each named by `partFile` after the side's `bundleFile` with `suffix` added. */
  pack: { blobs: BlobRef[]; suffix: string; partBytes: number };
  /** Downloads blobs ahead of their checkpoint. */
  prefetch: { repository: string; blobs: ReadyBlob[] };
  /** Takes shards from the parts of a bundle that have come so far. `start` is a position in the bundle. */
  takeShards: { shards: (BlobRef & { start: number })[]; partBytes: number };
  receive: { digest: string; incoming: Incoming };
  open: OpenRequest;
  /** Bundles those of the `wanted` ancestors of `digest` that may go and are cheap enough. */
  sendHistory: { digest: string; wanted: string[]; toSandbox: boolean; destination: Destination };
  /** Enters earlier checkpoints, from a bundle or a repository. Each line is a checkpoint and then its ancestors. */
  receiveHistory: {
    lines: string[][];
    checkpoints: string[];
    names?: Replies["sendHistory"]["names"];
    incoming?: Incoming;
    repository?: string | undefined;
  };
  /** Notes the checkpoints at which this work has been migrated, newest first. */
  recordHop: { hops: string[] };
  /** For a dry run: what the source comes from, then how each side differs from the newest checkpoint that both do. */
  ancestry: object;
  targetChanges: { related: string[] };
  sourceChanges: { base: string; paths: string[] };
  launch: LaunchRequest;
  /** Waits for `ms`, or until the workload exits. */
  settle: { ms: number };
  /** Makes a provisional launch final. */
  confirm: object;
  /** Ends a provisional launch, with nothing saved or pushed. */
  withdraw: object;
  /** Whether the files still equal a checkpoint. A change is saved. */
  /** With `namesUncarried`, the reply also says what deleting the sandbox would lose outside its workspace. */
  compare: { digest: string; namesUncarried?: boolean | undefined };
  /** Takes back what `open` did, also if it was cut short. With `launched`, it ends any sidecar but the earlier one. */
  revert: {
    systemUndoId?: string | undefined;
    backup?: string | undefined;
    /** For when no reply has named a backup: the `postponed` of a round that changed nothing. */
    postponed?: string | undefined;
    wasEmpty: boolean;
    launched: boolean;
    earlierSidecar?: number | undefined;
  };
  /** Deletes the files of a checkpoint that the workspace equals. */
  remove: { digest: string };
  /** Ends the workload. With `keepFrozen` it is only kept from ever running again. */
  release: { token: string; keepFrozen: boolean };
  /** Thaws, and deletes the transfer's temporary files. */
  finish: object;
  /** What the source knows of an agent: the user's answers to it, and a prompt that it may not have taken yet. */
  describeAgent: { name: string };
  /** Whether that version runs in the target, and where to install it if not. */
  findAgent: { name: string; version: string };
  setUpAgent: Pick<Replies["describeAgent"], "answers" | "identity"> & {
    name: string;
    /** The workload's. */
    env: Readonly<Record<string, string>>;
    /** The text of files that are written if they are missing, by their paths in a checkpoint. */
    settings: Readonly<Record<string, string>>;
  };
  /** Runs a bento command on the workspace, as its sidecar's user and with its store. */
  run: { args: readonly string[] };
}

export interface LaunchRequest {
  launch: Launch;
  /** Until `confirm`, the sidecar saves nothing, and the workload is ended if the controller goes. */
  provisional: boolean;
  /** For the launch's agent. */
  prompt?: Replies["describeAgent"]["prompt"];
}

export interface OpenRequest {
  digest: string;
  /** Absent when the checkpoint is there already. */
  incoming?: Incoming | undefined;
  /** An earlier round has opened here, so `open undo` keeps leading to what was there before that. */
  again: boolean;
  /** This migration has made the sandbox, so only its own rounds write there. */
  isUnused: boolean;
  /** Verifies, adapts to the new path and runs hooks. */
  final: boolean;
  /** What the checkpoint comes from. If the target does too, its own changes stay. Empty for an exact copy. */
  related: string[];
  keepTimes: boolean;
  /** The `postponed` of an interrupted run, whose last round may have made a backup that nobody was told of. */
  postponed?: string | undefined;
  trust: boolean;
  allowExternal: boolean;
  /** Applies the checkpoint's system changes. `otherImage` says why the provider knows that they do not fit. */
  system?: { undoId: string; isTrusted: boolean; otherImage?: string | undefined } | undefined;
  /** Fails if project files lack their secrets, since a workload is to run on them. */
  needsSecrets?: boolean | undefined;
  /** Started once the files are verified. */
  start?: LaunchRequest | undefined;
}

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
} satisfies Record<keyof Requests, z.ZodMiniType>;

export type Method = keyof Requests;
export type Replies = { [Name in Method]: z.infer<(typeof replySchemas)[Name]> };
export type Outgoing = Replies["send"];

export interface Request<Name extends Method = Method> {
  bento: number;
  id: number;
  method: Name;
  context: Context;
  params: Requests[Name];
}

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
