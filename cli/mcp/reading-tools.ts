import * as z from "zod/mini";
import { type Change, type Diff, diff } from "../../core/checkpoint/diff/diff.ts";
import { inspect } from "../../core/checkpoint/read/inspect.ts";
import { selectionOf } from "../../core/checkpoint/read/selection.ts";
import { listCheckpoints } from "../../core/history/tags.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { fullStatus } from "../full-status.ts";
import { renderLine } from "../output/styled.ts";
import { detailOf } from "../output/views/changes.ts";
import { patchLines } from "../output/views/patch.ts";
import {
  checkpointName,
  defineTool,
  layerNames,
  layersInput,
  maybeText,
  pathsInput,
  type Tool,
  text,
  texts,
} from "./tool.ts";

const DEFAULT_LIST_LENGTH = 10;
const PATCH_CHARS = 16_000;
const PATCHED_FILES = 100;
/** Their changes are many and tell an agent little, so they are listed last and patched only on request. */
const BULK_LAYERS = new Set(["deps", "build-cache", "agent"]);

const readOnly = { readOnlyHint: true, destructiveHint: false, idempotentHint: true, openWorldHint: false };
const maybeCount = z.optional(z.number());
const layerCounts = z.array(
  z.object({ layer: z.string(), added: z.number(), modified: z.number(), deleted: z.number() }),
);
const changeList = z.array(z.object({ path: z.string(), layer: z.string(), status: z.string(), detail: maybeText }));

function isBulk({ layer, path }: Change): boolean {
  return BULK_LAYERS.has(layer) || /(^|\/)\.git\//.test(path);
}

function briefly(changes: Change[]): z.infer<typeof changeList> {
  return changes
    .toSorted((a, b) => Number(isBulk(a)) - Number(isBulk(b)))
    .map((change) => ({
      path: change.path,
      layer: change.layer,
      status: change.status,
      detail: detailOf(change) || undefined,
    }));
}

async function patchText(result: Diff, changes: Change[]): Promise<{ patch: string; truncated: boolean }> {
  let patch = "";
  for await (const one of result.patches(changes.slice(0, PATCHED_FILES))) {
    for (const line of patchLines(one)) {
      const rendered = `${renderLine(line, false)}\n`;
      if (patch.length + rendered.length > PATCH_CHARS) return { patch, truncated: true };
      patch += rendered;
    }
  }
  return { patch, truncated: changes.length > PATCHED_FILES };
}

const listTool = defineTool({
  name: "bento_list",
  title: "List checkpoints",
  description: "List the workspace's checkpoints, newest first, with their tags, messages and parents.",
  annotations: readOnly,
  input: {
    limit: z.optional(z.int().check(z.gte(1), z.describe(`How many. Default: ${DEFAULT_LIST_LENGTH}.`))),
    offset: z.optional(z.int().check(z.gte(0), z.describe("How many of the newest to skip."))),
  },
  output: {
    total: z.number(),
    head: maybeText,
    checkpoints: z.array(
      z.object({
        tags: texts,
        digest: z.string(),
        created: z.string(),
        message: z.string(),
        parent: maybeText,
        origin: maybeText,
      }),
    ),
  },
  async run({ limit = DEFAULT_LIST_LENGTH, offset = 0 }, context) {
    const { store, id, head } = loadWorkspace(context.dir, context);
    const all = listCheckpoints(store, id).reverse();
    return {
      total: all.length,
      head,
      checkpoints: all.slice(offset, offset + limit).map(({ sequence: _, ...rest }) => rest),
    };
  },
});

const diffTool = defineTool({
  name: "bento_diff",
  title: "Compare checkpoints",
  description:
    "Show what differs between two checkpoints, or between one and the working files: counts per layer, changed paths and a unified patch. Dependencies, sessions and .git are patched only when `paths` or `layers` selects them. If the reply is truncated, narrow it with `paths`.",
  annotations: readOnly,
  input: {
    from: z.optional(text("The old side. Default: the head.")),
    to: z.optional(text("The new side. Default: the working files.")),
    layers: layersInput,
    paths: pathsInput,
  },
  output: {
    from: z.optional(checkpointName),
    to: z.optional(checkpointName),
    layers: layerCounts,
    changes: changeList,
    patch: z.string(),
  },
  async run({ from, to, layers, paths }, context) {
    const result = await diff({ ...context, from, to, layers: layerNames(layers), paths });
    const patched = layers || paths ? result.changes : result.changes.filter((change) => !isBulk(change));
    return {
      from: result.from,
      to: result.to,
      layers: result.layers,
      changes: briefly(result.changes),
      ...(await patchText(result, patched)),
    };
  },
});

const inspectTool = defineTool({
  name: "bento_inspect",
  title: "Describe a checkpoint",
  description:
    "Describe a checkpoint: message, parent, layers, git repositories and attachments, and the files under a path.",
  annotations: readOnly,
  input: {
    ref: z.optional(text("Default: the head.")),
    path: z.optional(text('List the files under this folder; "." for all.')),
  },
  output: {
    tags: texts,
    digest: z.string(),
    parent: maybeText,
    created: maybeText,
    message: maybeText,
    task: maybeText,
    extensions: z.optional(texts),
    repos: z.optional(z.array(z.object({ path: z.string(), branch: maybeText, sha: maybeText, remote: maybeText }))),
    layers: z.array(z.object({ name: z.string(), shards: z.number(), files: maybeCount, size: z.number() })),
    sealed: texts,
    attachments: z.array(z.object({ digest: z.string(), type: z.string(), name: maybeText })),
    files: z.optional(texts),
  },
  async run({ ref, path }, context) {
    const found = await inspect({ ...context, ref, files: path !== undefined, referrers: true });
    const { tags, digest, parent, created, message, task, extensions, repos, layers } = found;
    const { hasPath } = selectionOf({ paths: [path ?? "."] }, context.dir);
    return {
      ...{ tags, digest, parent, created, message, task, extensions, repos, layers },
      sealed: found.sealed.map((seal) => seal.path),
      attachments: (found.referrers ?? []).map(({ digest, type, name }) => ({ digest, type, name })),
      files: found.files?.map((file) => file.path).filter(hasPath),
    };
  },
});

const statusTool = defineTool({
  name: "bento_status",
  title: "Show the workspace's status",
  description:
    "Show what changed since the last checkpoint, how the remote stands, and whether a sidecar is saving automatically.",
  annotations: readOnly,
  input: {},
  output: {
    dir: z.string(),
    task: maybeText,
    head: z.optional(z.object({ tag: maybeText, digest: z.string(), created: z.string(), message: z.string() })),
    clean: z.boolean(),
    layers: layerCounts,
    changes: changeList,
    unreadable: texts,
    interruptedOpen: maybeText,
    remote: z.optional(
      z.object({
        name: z.string(),
        ahead: maybeCount,
        behind: maybeCount,
        hasHead: z.optional(z.boolean()),
        error: maybeText,
      }),
    ),
    sidecar: z.string(),
  },
  async run(_input, context) {
    const { dir, task, head, clean, layers, changes, unreadable, interruptedOpen, remote, sidecar } =
      await fullStatus(context);
    return {
      ...{ dir, task, clean, layers, unreadable, interruptedOpen, remote },
      head: head && { tag: head.tag, digest: head.digest, created: head.created, message: head.message },
      changes: briefly(changes),
      sidecar: sidecar?.state ?? "not running",
    };
  },
});

export const readingTools: Tool[] = [listTool, diffTool, inspectTool, statusTool];
