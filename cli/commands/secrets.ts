import { buffer } from "node:stream/consumers";
import type { Command } from "commander";
import { BentoError } from "../../core/errors.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import { findCheckpoint, LATEST, unknownReference } from "../../core/history/tags.ts";
import { exportSealed, importSealed, pushRecipients } from "../../core/secrets/seal/envelope.ts";
import { openVault } from "../../core/secrets/seal/vault.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { examples, invocation, repeated } from "../command.ts";
import { note, plural } from "../output/notes.ts";

interface ExportFlags {
  sender?: string;
  recipient?: string[];
}

async function exportEnvelope(ref: string | undefined, flags: ExportFlags, command: Command): Promise<void> {
  const { dir, operation, print } = invocation(command);
  const { id, head, settings, store, env } = loadWorkspace(dir, operation);
  const name = ref ?? head ?? LATEST;
  const digest = findCheckpoint(store, store.layout(id), name);
  if (!digest) throw unknownReference(store.layout(id), name);
  const checkpoint = loadCheckpoint(store, digest);
  const sealed = checkpoint.label.sealed ?? [];
  if (sealed.length === 0) {
    throw new BentoError("NOT_FOUND", `${ref ?? "The checkpoint"} has no sealed secrets`, {
      hint: checkpoint.label.scrubRecords?.length ? "Go bento made it. Open it and save it again first." : undefined,
    });
  }
  const sharing = { includeSecrets: true, recipients: flags.recipient, sender: flags.sender };
  const recipients = await pushRecipients(settings, sharing, env);
  const envelope = await exportSealed(store, checkpoint, recipients, env);
  if (!envelope) {
    throw new BentoError("SECRETS_MISSING", "This machine cannot open any of that checkpoint's sealed secrets", {
      hint: "Export them where the checkpoint was saved.",
    });
  }
  const vault = openVault(store, env);
  for (const file of sealed) if (!(await vault.get(file.id))) note(`warning: the values of ${file.path} are not here`);
  const armored = (await import("../../core/secrets/seal/age.ts")).toArmor(envelope);
  print({ digest, recipients, envelope: armored }, () => armored.trimEnd());
}

async function importEnvelope(file: string, flags: { privateKey?: string }, command: Command): Promise<void> {
  const envelope = file === "-" ? await buffer(process.stdin) : readIfPresent(file);
  if (!envelope) throw new BentoError("NOT_FOUND", `${file} does not exist`);
  const { dir, operation, print } = invocation(command);
  const { id, store, env } = loadWorkspace(dir, operation);
  const imported = await importSealed(store, envelope, { env, privateKeyFile: flags.privateKey, workspaceId: id });
  if (imported === 0) {
    throw new BentoError("SECRETS_MISSING", "None of your keys opens this envelope", {
      hint: "Send its author a public key from `bento keys list`, or name a key file with --private-key.",
    });
  }
  print({ imported }, () => `Imported ${plural(imported, "sealed value")}. \`bento open\` puts them in their files.`);
}

export function define(command: Command): void {
  examples(
    command.description("Hand sealed secrets to someone without a registry"),
    "bento secrets export --recipient ci > secrets.age",
  );
  examples(
    command
      .command("export")
      .description("Print a checkpoint's sealed secrets, encrypted for you and the recipients")
      .argument("[ref]", "a tag or digest (default: this directory's checkpoint)")
      .option("--recipient <name-or-key>", "encrypt for this recipient too; may be repeated", repeated)
      .option("--sender <name>", "which of your keys can open it")
      .action(exportEnvelope),
    "bento secrets export cp-3 --recipient ci > secrets.age",
  );
  examples(
    command
      .command("import")
      .description("Add the secrets in an exported envelope to the store")
      .argument("<file>", "the envelope, or - for standard input")
      .option("--private-key <file>", "try this key too")
      .action(importEnvelope),
    "bento secrets import secrets.age && bento open cp-3",
  );
}
