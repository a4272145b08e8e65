import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { loadHead } from "../../core/checkpoint/save/baseline.ts";
import { settingsDigest } from "../../core/checkpoint/save/record.ts";
import { writeHeadFile } from "../../core/config/head-file.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import type { Env } from "../../core/operation.ts";
import { keepIgnoreText } from "../../core/workspace/kept-settings.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";

/**
 * For a checkpoint that has just been opened, and was saved while its settings were taken away. They go on applying
 * here, and the bento.yaml that `open` wrote gives way to the one that `git stash pop` may bring.
 */
export function resumeWithoutSettingsFiles(dir: string, env: Env): void {
  const workspace = loadWorkspace(dir, { env });
  const { id, head, record } = workspace;
  if (!head || record?.openedSettings === undefined) return;
  const { away } = loadHead(workspace, {})?.label ?? {};
  if (away?.ignoreText) keepIgnoreText(dir, away.ignoreText);
  // What waits for `bento trust` needs the file.
  const isAsOpened = record.openedSettings === settingsDigest(workspace) && !workspace.settings.untrusted;
  if (!away?.settingsFile || !isAsOpened || !existsSync(join(dir, ".git/logs/refs/stash"))) return;
  writeHeadFile(dir, { id, head });
  rmSync(join(dir, SETTINGS_FILE), { force: true });
}
