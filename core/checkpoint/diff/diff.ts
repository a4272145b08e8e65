import { BentoError, withBentoErrors } from "../../errors.ts";
import { byPath } from "../../format/entry.ts";
import { type Operation, operationOf } from "../../operation.ts";
import type { SystemDiff } from "../../system/describe.ts";
import { loadWorkspace, type Workspace } from "../../workspace/workspace.ts";
import { resolveDescription } from "../read/description.ts";
import { type Resolved, resolveCheckpoint } from "../read/resolve.ts";
import { selectionOf } from "../read/selection.ts";
import { type Change, isOnlyTouched, type LayerSummary, type Pair, summarizeLayers, toChange } from "./change.ts";
import type { Patch } from "./patch.ts";
import { compareWithWorking } from "./working.ts";

export type { Change, LayerSummary, Patch };

export interface DiffOptions extends Operation {
  dir: string;
  /** Default: the head. */
  from?: string | undefined;
  /** Default: the working files. */
  to?: string | undefined;
  layers?: string[] | undefined;
  /** Only these files or folders. */
  paths?: string[] | undefined;
}

export interface CheckpointName {
  tag?: string | undefined;
  digest: string;
}

export interface Diff {
  /** Absent when the workspace has no checkpoint yet. */
  from: CheckpointName | undefined;
  /** Absent for the working files. */
  to: CheckpointName | undefined;
  layers: LayerSummary[];
  /** In path order. */
  changes: Change[];
  /** How many more files differ only in their times or hard links. */
  touched: number;
  unreadable: string[];
  /** Between two checkpoints whose system changes differ. */
  system?: SystemDiff | undefined;
  /** Reads the content of `changes`, or of some of them. */
  patches(only?: Change[]): AsyncGenerator<Patch>;
}

interface Compared {
  from: Resolved | undefined;
  to?: Resolved;
  system?: SystemDiff | undefined;
  pairs: Pair[];
  unreadable: string[];
}

/** What differs between two checkpoints, or between one and the working files. */
export function diff(options: DiffOptions): Promise<Diff> {
  return withBentoErrors(async () => diffWorkspace(loadWorkspace(options.dir, options), options));
}

export async function diffWorkspace(workspace: Workspace, options: Omit<DiffOptions, "dir">): Promise<Diff> {
  const operation = operationOf(options);
  const { from, to, pairs, unreadable, system } =
    options.to === undefined
      ? await againstWorking(workspace, options.from, operation)
      : await betweenCheckpoints(workspace, options.from, options.to, operation);
  assertLayersKnown(options.layers, pairs, [from, to]);
  const selection = selectionOf(options, workspace.dir);
  const selected = pairs.filter(({ path, layer }) => selection.hasPath(path) && selection.hasLayer(layer));
  const shown = selected.filter((pair) => !isOnlyTouched(pair)).sort(byPath);
  const changes = shown.map(toChange);
  return {
    from: from && { tag: from.tag, digest: from.checkpoint.digest },
    to: to && { tag: to.tag, digest: to.checkpoint.digest },
    layers: summarizeLayers(changes),
    changes,
    touched: selected.length - shown.length,
    unreadable,
    system: options.paths || options.layers ? undefined : system,
    async *patches(only = changes) {
      const { patchesOf } = await import("./patch.ts");
      const wanted = new Set(only.map(({ path }) => path));
      yield* patchesOf(
        workspace,
        shown.filter(({ path }) => wanted.has(path)),
        operation,
      );
    },
  };
}

/** A misspelt layer would look like one without changes. */
function assertLayersKnown(wanted: string[] = [], pairs: Pair[], sides: (Resolved | undefined)[]): void {
  if (wanted.length === 0) return;
  const held = sides.flatMap((side) => [...(side?.checkpoint.shards ?? []), ...(side?.checkpoint.label.sealed ?? [])]);
  const known = new Set(["deps", "agent", "project", ...[...held, ...pairs].map(({ layer }) => layer)]);
  const unknown = wanted.find((layer) => !known.has(layer));
  if (unknown === undefined) return;
  throw new BentoError("USAGE", `Neither side has a layer named ${JSON.stringify(unknown)}`, {
    hint: `Their layers: ${[...known].join(", ")}.`,
  });
}

async function againstWorking(workspace: Workspace, ref: string | undefined, operation: Operation): Promise<Compared> {
  const from = (ref ?? workspace.head) ? await resolveCheckpoint(workspace, ref, operation) : undefined;
  return { from, ...(await compareWithWorking(workspace, from?.checkpoint, operation)) };
}

async function betweenCheckpoints(
  workspace: Workspace,
  fromRef: string | undefined,
  toRef: string,
  operation: Operation,
): Promise<Compared> {
  const { compareStored, ownShards } = await import("./stored.ts");
  const from = await resolveDescription(workspace, fromRef, operation);
  const to = await resolveDescription(workspace, toRef, operation);
  await from.fetchShards(ownShards(from.checkpoint, to.checkpoint));
  await to.fetchShards(ownShards(to.checkpoint, from.checkpoint));
  const [before, after] = [from.checkpoint.label, to.checkpoint.label];
  let system: SystemDiff | undefined;
  if (before.system?.digest !== after.system?.digest) {
    for (const side of [from, to]) await side.fetchSystem();
    system = await (await import("../../system/describe.ts")).diffSystem(workspace.store, before, after, operation);
  }
  return {
    from,
    to,
    system,
    pairs: await compareStored(workspace, from.checkpoint, to.checkpoint, operation),
    unreadable: [],
  };
}
