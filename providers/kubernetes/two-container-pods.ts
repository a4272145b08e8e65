// The pods that bento 0.1.0 created. Their sidecar and workload have a container each, which starts as a shell that
// waits for a script in RUN_DIR. A pod's commands cannot be changed, so these are still spoken to in that way.
import { quote } from "../../core/shell-words.ts";
import type { Launch } from "../provider.ts";
import { ENGINE, RUN_DIR } from "./containers.ts";

/**
 * Makes room for the engine to run a workload in the sidecar's container: ends the one in the other container, and
 * gives a sidecar's container that still waits a main process that passes the kubelet's SIGTERM on.
 */
export const MAKE_ROOM = `cd ${RUN_DIR} || exit
if [ -e workload.running ]; then kill -KILL $(cat workload.pid) 2>/dev/null; fi
rm -f workload.sh
[ -e sidecar.sh ] && exit
echo 'exec ${ENGINE} workload init' >sidecar.sh
kill -CONT $(cat sidecar.pid)
echo 1<>sidecar.wake`;

export const FORGET_SECRETS = `cd ${RUN_DIR} && : >sidecar.sh && rm -f config.json`;

function exports(values: Readonly<Record<string, string>>): string[] {
  return Object.entries(values)
    .filter(([name]) => /^[A-Za-z_]\w*$/.test(name))
    .map(([name, value]) => `export ${name}=${quote(value)}`);
}

/** The Secret's files, which a replacement runs. Without a launch, they are to be taken out. */
export function launchScripts(launch: Launch | undefined, workspace: string): Record<string, string | undefined> {
  if (!launch) return { "config.json": undefined, "workload.sh": undefined, "sidecar.sh": undefined };
  const { command, env, sidecarEnv, dockerConfig } = launch;
  const login = dockerConfig !== undefined && { DOCKER_CONFIG: RUN_DIR };
  const workload = command?.length ? [...exports(env), `cd ${quote(workspace)} && exec ${quote(...command)}`] : [];
  return {
    "config.json": dockerConfig ?? "{}",
    "workload.sh": workload.join("\n"),
    "sidecar.sh": exports({ ...sidecarEnv, BENTO_DIR: workspace, ...login }).join("\n"),
  };
}
