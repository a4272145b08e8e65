import { resolve } from "node:path";
import * as z from "zod/mini";
import { fork } from "../../core/checkpoint/fork.ts";
import { open } from "../../core/checkpoint/open/open.ts";
import { save } from "../../core/checkpoint/save/save.ts";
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

// No tool takes `trust`, `allowExternal` or `backup: false`: those are for the user to decide.

const saveTool = defineTool({
  name: "bento_save",
  title: "Save a checkpoint",
  description:
    "Checkpoint the whole workspace, untracked files and dependencies included. Use it before a risky change and after a finished step. An unchanged workspace makes no checkpoint. Secrets are scrubbed and sealed.",
  annotations: { readOnlyHint: false, destructiveHint: false, idempotentHint: true, openWorldHint: false },
  input: {
    message: z.optional(z.string().check(z.describe("What now works, or what you are about to try."))),
    tag: z.optional(text("A name for the checkpoint, besides its cp-N.")),
  },
  output: {
    created: z.boolean(),
    tag: z.string(),
    digest: z.string(),
    parent: maybeText,
    files: z.number(),
    bytesAdded: z.number(),
    sealed: texts,
    unreadable: texts,
  },
  async run(input, context) {
    const saved = await save({ ...context, message: input.message, tag: input.tag, unattended: true });
    const { created, tag, digest, parent, files, bytesAdded, unreadable } = saved;
    return {
      created,
      tag,
      digest,
      parent,
      files,
      bytesAdded,
      sealed: saved.sealed.map(({ path }) => path),
      unreadable,
    };
  },
});

const restoreTool = defineTool({
  name: "bento_restore",
  title: "Restore a checkpoint",
  description:
    'Make the workspace equal a checkpoint: files are replaced and deleted. A backup is saved first, and ref "undo" brings it back. Your own session is left alone. Read files again afterwards.',
  annotations: { readOnlyHint: false, destructiveHint: true, idempotentHint: false, openWorldHint: false },
  input: {
    ref: text('A tag such as cp-3, a digest, or "undo".'),
    layers: layersInput,
    paths: pathsInput,
    dryRun: z.optional(z.boolean().check(z.describe("Only report what would change."))),
  },
  output: {
    tag: maybeText,
    digest: z.string(),
    backup: z.optional(checkpointName),
    counts: z.object({ added: z.number(), replaced: z.number(), deleted: z.number() }),
    added: texts,
    replaced: texts,
    deleted: texts,
    withheld: texts,
    missingSecrets: texts,
    advice: texts,
  },
  async run({ ref, layers, paths, dryRun }, context) {
    const opened = await open({ ...context, ref, layers: layerNames(layers), paths, dryRun, keepLiveSessions: true });
    const { tag, digest, backup, added, replaced, deleted, missingSecrets, advice } = opened;
    return {
      ...{ tag, digest, added, replaced, deleted, missingSecrets, advice },
      backup: backup && { tag: backup.tag, digest: backup.digest },
      counts: { added: added.length, replaced: replaced.length, deleted: deleted.length },
      withheld: [...opened.withheldSettings, ...opened.withheldFiles],
    };
  },
});

const forkTool = defineTool({
  name: "bento_fork",
  title: "Fork from a checkpoint",
  description:
    "Try another approach from a checkpoint. With dir, the fork is a new directory and this workspace stays as it is. Without, the workspace is saved (see `left` in the reply) and its files are then replaced by the checkpoint's.",
  annotations: { readOnlyHint: false, destructiveHint: true, idempotentHint: false, openWorldHint: false },
  input: {
    ref: text("The checkpoint to start from."),
    dir: z.optional(text("A new or empty directory, such as ../attempt-b.")),
    message: z.optional(text("What the fork will try. It gets a checkpoint with this message.")),
  },
  output: {
    tag: maybeText,
    digest: z.string(),
    dir: z.string(),
    from: checkpointName,
    left: z.optional(checkpointName),
    withheld: texts,
    missingSecrets: texts,
  },
  async run({ ref, dir, message }, context) {
    const into = dir && resolve(context.dir, dir);
    const { opened, ...forked } = await fork({ ...context, ref, into, message, keepLiveSessions: true });
    const { tag, digest, withheldSettings, withheldFiles, missingSecrets } = opened;
    return { ...forked, from: { tag, digest }, withheld: [...withheldSettings, ...withheldFiles], missingSecrets };
  },
});

export const writingTools: Tool[] = [saveTool, restoreTool, forkTool];
