// How a pod that bento creates starts. The first one idles until a migration has brought the files and launched the
// workload. That launch is then kept in the Secret, where a replacement finds it, and so restores and runs by itself.
import { DEFAULT_ENGINE_DIR, type Launch } from "../provider.ts";
import { ENGINE, SECRET_DIR } from "./containers.ts";

const LAUNCH_FILE = "launch.json";

/** Without an engine image, the engine is uploaded after the container has started. Its archive goes last. */
export const MAIN_SCRIPT = `trap exit TERM
until engine=$(command -v ${ENGINE} || command -v bento) && [ ! -e ${DEFAULT_ENGINE_DIR}/engine.tar.gz ] &&
  "$engine" --version >/dev/null 2>&1; do sleep 0.2 2>/dev/null || sleep 1; done
BENTO_LAUNCH_FILE=${SECRET_DIR}/${LAUNCH_FILE} exec "$engine" workload init`;

/** The Secret's files. Without a launch, they are to be taken out. */
export function launchFiles(launch: Launch | undefined): Record<string, string | undefined> {
  return { [LAUNCH_FILE]: launch && JSON.stringify(launch) };
}

/** Succeeds with an engine that reads the launch. An older one would idle in a replacement. */
export const READS_LAUNCH = `${ENGINE} workload init --help | { while read -r line; do
  case $line in *BENTO_LAUNCH_FILE*) exit 0 ;; esac; done; exit 1; }`;
