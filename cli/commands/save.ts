import { type Command, Option } from "commander";
import type { SaveOptions, SaveResult } from "../../core/checkpoint/save/types.ts";
import { exitCodes } from "../../core/errors.ts";
import { warmUpSurvey } from "../../core/workspace/survey-threads.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { connectSidecar } from "../../sidecar/client.ts";
import { examples, invocation } from "../command.ts";
import { formatBytes, note, oneLine, plural, shortDigest } from "../output/notes.ts";

interface Flags {
  message?: string;
  tag?: string;
  unattended?: boolean;
  skipSecretScan?: boolean;
}

export function define(command: Command): void {
  command
    .description("Checkpoint the workspace")
    .option("-m, --message <text>", "describe the checkpoint")
    .option("--tag <name>", "name the checkpoint, besides its cp-N")
    .option("--unattended", "for hooks and scripts: scrub and seal a secret instead of stopping")
    .option("--skip-secret-scan", "store files without looking for secrets in them")
    .addOption(new Option("--allow-missing-external", "as in Go bento; always the case").hideHelp())
    .option("--sandbox <address>", "work on the workspace in this sandbox")
    .action(async ({ message, tag, unattended, skipSecretScan }: Flags) => {
      if ("sandbox" in command.opts()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const result = await saveHere({ ...run.operation, dir: run.dir, message, tag, unattended, skipSecretScan });
      run.print(result, () =>
        tag && !result.created ? `Nothing has changed; tagged the head as ${tag}` : describe(result),
      );
      if (result.unreadable.length === 0) return;
      note(
        `error: These could not be read, and are not in the checkpoint:\n  ${result.unreadable.map(shown).join("\n  ")}`,
      );
      note("Make them readable or their paths shorter, or list them in .bentoignore.");
      process.exitCode = exitCodes.UNREADABLE;
    });
  examples(command, 'bento save -m "tests pass"', "bento save --tag before-upgrade");
}

/** A path that is too long to save would fill the screen. */
function shown(path: string): string {
  return oneLine(path.length > 400 ? `${path.slice(0, 120)}…` : path);
}

/** Through the workspace's sidecar if one runs: its index is warm, and it pushes what is saved. */
async function saveHere(options: SaveOptions): Promise<SaveResult> {
  const { dir, message, tag, skipSecretScan } = options;
  const sidecar = await connectSidecar(dir, process.env);
  if (sidecar) {
    const { store } = await sidecar.status(options);
    const isOurs = store === loadWorkspace(dir, options).store.root;
    if (isOurs || !process.env.BENTO_STORE) {
      if (!isOurs) note(`The sidecar saves in its own store. Set BENTO_STORE=${store} to see its checkpoints.`);
      return sidecar.save({ message, tag, skipSecretScan }, options);
    }
  }
  await warmUpSurvey(loadWorkspace(dir, { env: options.env }));
  const { save } = await import("../../core/checkpoint/save/save.ts");
  return save(options);
}

function describe({ created, tag, digest, files, bytes, bytesAdded, sealed }: SaveResult): string {
  if (!created) return `Nothing has changed since ${tag}`;
  const secrets = sealed.length > 0 ? `, ${sealed.length} with sealed secrets` : "";
  const sizes = `${formatBytes(bytes)}; ${formatBytes(bytesAdded)} added to the store`;
  return `Saved ${tag} (${shortDigest(digest)}): ${plural(files, "file")}${secrets}, ${sizes}`;
}
