import { parseSettings } from "../../config/parse.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BORROWED_OBJECTS } from "../../extensions/git/alternates.ts";
import { limits } from "../../format/entry.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import type { FileIndex } from "../../workspace/file-index.ts";
import { likelyMistakes } from "../../workspace/mistakes.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { Snapshot } from "./snapshot.ts";

const SHOWN_OF_LONG_PATH = 120;

/** Only a process that watches the directory goes on with settings whose file is gone, so any other save must say so. */
export function droppedSettingsNote({ settingsText }: Workspace, head: Checkpoint | undefined): string | undefined {
  if (settingsText !== undefined || !head?.label.settings) return undefined;
  let keys: string[];
  try {
    keys = Object.keys(parseSettings(head.label.settings, SETTINGS_FILE).settings).filter((key) => key !== "id");
  } catch {
    // Settings that cannot be read did not apply before either.
    return undefined;
  }
  if (keys.length === 0) return undefined;
  return (
    `${SETTINGS_FILE} is gone, so this was saved without its settings (${keys.join(", ")}). ` +
    `If \`git stash -u\` took it, delete the new ${SETTINGS_FILE} before \`git stash pop\``
  );
}

/** What the user should know about a save that has succeeded. `before` is the index that it started from. */
export function* saveNotes(workspace: Workspace, before: FileIndex, scan: Scan, snapshot: Snapshot): Iterable<string> {
  yield* likelyMistakes(workspace, scan);
  for (const path of scan.skipped) yield `Skipped ${path}: sockets, FIFOs and devices cannot be saved`;
  for (const path of snapshot.restless) yield `${path} kept changing, and is saved as it was last read`;
  for (const path of scan.tooLong) {
    const reason = `its path is too long to open again (the limit is ${limits.savedPathBytes} bytes)`;
    yield `Not saved: ${path.slice(0, SHOWN_OF_LONG_PATH)}…, because ${reason}`;
  }
  for (const path of scan.remotes.filter((one) => !before.ignored.includes(one))) {
    yield `${path} is a remote of this workspace, so it is left out of checkpoints. It is no backup of this disk.`;
  }
  for (const { path, sources } of scan.liveFolders) {
    const lenders = sources.filter(({ stored }) => stored.startsWith(BORROWED_OBJECTS));
    const wasSaved = (stored: string): boolean =>
      before.shards.some((shard) => shard.entries().some((entry) => entry.path.startsWith(stored)));
    for (const { dir } of lenders.filter(({ stored }) => !wasSaved(stored))) {
      yield `${path} borrows git objects through its alternates file, so checkpoints hold all the objects in ${dir}`;
    }
  }
}
