// The controller drives the engine at each side through `bento endpoint`: one line of JSON per request and per reply.
// Requests come from the controller, and have types only. The replies are in replies.ts.
import type { Launch } from "../providers/provider.ts";
import type { Outgoing, Replies } from "./replies.ts";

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
  /** Whether the files still equal a checkpoint. A change is saved. The reply also names system changes that no save holds. */
  compare: { digest: string };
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

export type Method = keyof Requests;

export interface Request<Name extends Method = Method> {
  bento: number;
  id: number;
  method: Name;
  context: Context;
  params: Requests[Name];
}
