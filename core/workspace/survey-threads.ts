import { statSync } from "node:fs";
import { THREADS, warmUpWorkers } from "../archive/workers.ts";
import { indexPath } from "./directory-record.ts";
import type { Workspace } from "./workspace.ts";

/** Below this, starting a thread costs more than it saves. */
const FILES_PER_THREAD = 5000;
const INDEX_BYTES_PER_FILE = 16;

/** How many threads check this many files against the index, the main one included. */
export function surveyThreads(files: number): number {
  return Math.min(THREADS, Math.ceil(files / FILES_PER_THREAD));
}

/** For a command that will scan: its workers can start while the rest of the program loads. */
export async function warmUpSurvey({ store, dir }: Workspace): Promise<void> {
  const indexBytes = statSync(indexPath(store, dir), { throwIfNoEntry: false })?.size ?? 0;
  await warmUpWorkers(surveyThreads(indexBytes / INDEX_BYTES_PER_FILE) - 1);
}
