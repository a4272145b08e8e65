import { posix } from "node:path";
import { BentoError } from "../../errors.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { inside, isWithin } from "../../fs/paths.ts";
import type { OpenOptions } from "../open/types.ts";

/** The part of a checkpoint that an open restores. */
export interface Selection {
  isPartial: boolean;
  /** Empty for everything. */
  paths: string[];
  hasLayer(layer: string): boolean;
  hasPath(path: string): boolean;
}

export function selectionOf(
  { layers, skipLayers, paths = [] }: Pick<OpenOptions, "layers" | "skipLayers" | "paths">,
  dir: string,
): Selection {
  const roots = paths.map((path) => toCheckpointPath(path, dir));
  const everywhere = roots.length === 0 || roots.includes(".");
  return {
    isPartial: Boolean(layers?.length || skipLayers?.length) || roots.length > 0,
    paths: everywhere ? [] : roots,
    hasLayer: (layer) => (layers?.length ? layers.includes(layer) : !skipLayers?.includes(layer)),
    hasPath: (path) => everywhere || roots.some((root) => isWithin(path, root)),
  };
}

export function toCheckpointPath(typed: string, dir: string): string {
  const path = inside(dir, typed) ?? typed;
  const slashed = process.platform === "win32" ? path.replaceAll("\\", "/") : path;
  return posix.normalize(slashed.startsWith("~/") ? `/${slashed}` : slashed).replace(/(?<=.)\/$/, "");
}

/** A misspelt layer would quietly restore too little, or too much. */
export function assertLayersExist({ layers = [], skipLayers = [] }: OpenOptions, { shards, label }: Checkpoint): void {
  const known = new Set([
    ...["deps", "agent", "project"],
    ...[...shards, ...(label.sealed ?? [])].map(({ layer }) => layer),
    ...(label.rules?.layers.map(({ name }) => name) ?? []),
  ]);
  const unknown = [...layers, ...skipLayers].find((layer) => !known.has(layer));
  if (unknown === undefined) return;
  throw new BentoError("USAGE", `The checkpoint has no layer named ${JSON.stringify(unknown)}`, {
    hint: `Its layers: ${[...known].join(", ")}.`,
  });
}
