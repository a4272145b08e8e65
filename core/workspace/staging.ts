import { existsSync, lstatSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { SETTINGS_FILE } from "../config/settings.ts";
import { TEMP_PREFIX } from "../fs/atomic.ts";

const STAGING_NAME = `${TEMP_PREFIX}open`;

/** In the target itself, so that files arrive by rename. The directory's lock makes one name enough. */
export function stagingRoot(dir: string): string {
  return `${dir}/${STAGING_NAME}`;
}

/** Names whoever has staged files here and let go of the lock since. While it is there, so are all those files. */
export function stagingMark(dir: string): string {
  return `${stagingRoot(dir)}/mark`;
}

/** Whether there is nothing but bento.yaml and staged files. */
export function isUnfilled(dir: string): boolean {
  const names = existsSync(dir) ? readdirSync(dir) : [];
  return names.every((name) => name === SETTINGS_FILE || name === STAGING_NAME);
}

export function createStaging(root: string): void {
  mkdirSync(root, { mode: 0o700 });
  for (const area of ["in", "outside"]) mkdirSync(`${root}/${area}`);
}

export function removeStaging(dir: string): void {
  if (!existsSync(stagingRoot(dir))) return;
  // Not through a symlink that has the folder's name.
  if (lstatSync(stagingRoot(dir)).isDirectory()) rmSync(stagingMark(dir), { recursive: true, force: true });
  rmSync(stagingRoot(dir), { recursive: true, force: true });
}
