import { existsSync, rmSync } from "node:fs";
import { TEMP_PREFIX } from "../fs/atomic.ts";

/** In the target itself, so that files arrive by rename. The directory's lock makes one name enough. */
export function stagingRoot(dir: string): string {
  return `${dir}/${TEMP_PREFIX}open`;
}

export function removeStaging(dir: string): void {
  if (existsSync(stagingRoot(dir))) rmSync(stagingRoot(dir), { recursive: true, force: true });
}
