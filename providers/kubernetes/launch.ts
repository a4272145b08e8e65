/**
 * A pod's commands cannot be changed, and a migration creates the pod before it has the files. So the sidecar and the
 * workload each start as a shell that waits for a script in a memory volume. The controller writes those scripts when
 * the files have arrived. A replacement pod finds them in the Secret, and so restores and runs by itself.
 */
import { BentoError } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import type { Launch } from "../provider.ts";
import { ENGINE, RUN_DIR, SECRET_DIR } from "./sidecar.ts";

const LAUNCH_TIMEOUT_SECONDS = 300;

const FILES = ["config.json", "workload.sh", "sidecar.sh"] as const;
type LaunchFiles = Record<(typeof FILES)[number], string>;

/** `sidecar.sh` comes last, and marks that this has been done: init containers run again after a node's reboot. */
export const TAKE_LAUNCH_FROM_SECRET = `cd ${RUN_DIR}
[ -p sidecar.wake ] || mkfifo sidecar.wake workload.wake
umask 077
if [ -s ${SECRET_DIR}/sidecar.sh ] && [ ! -e sidecar.sh ]; then
  for file in ${FILES.join(" ")}; do cat ${SECRET_DIR}/$file >$file; done
fi`;

/** The FIFO is opened before the check, so no wake-up is missed. */
function waitUntil(role: string, condition: string): string {
  return `echo $$ >${RUN_DIR}/${role}.pid
exec 3<>${RUN_DIR}/${role}.wake
until ${condition}; do read -r _ <&3; done
exec 3<&-`;
}

export const SIDECAR_GATE = `${waitUntil("sidecar", `[ -e ${RUN_DIR}/sidecar.sh ]`)}
. ${RUN_DIR}/sidecar.sh
exec ${ENGINE} sidecar`;

/**
 * Takes its script away, so the workload runs once. When it ends or is released, the kubelet restarts the container
 * into this wait. A pod that completed instead would take its files with it.
 */
export const WORKLOAD_GATE = `while :; do
rm -f ${RUN_DIR}/workload.running
${waitUntil("workload", `mv ${RUN_DIR}/workload.sh ${RUN_DIR}/workload.running 2>/dev/null`)}
. ${RUN_DIR}/workload.running
done`;

export const FORGET_SECRETS = `cd ${RUN_DIR} && : >sidecar.sh && rm -f config.json`;

function exports(values: Readonly<Record<string, string>>): string[] {
  return Object.entries(values).map(([name, value]) => {
    if (!/^[A-Za-z_]\w*$/.test(name)) throw new BentoError("USAGE", `${JSON.stringify(name)} is not a variable's name`);
    return `export ${name}=${quote(value)}`;
  });
}

export function launchFiles({ command, env, sidecarEnv, dockerConfig }: Launch, workspace: string): LaunchFiles {
  const variables = {
    ...sidecarEnv,
    BENTO_DIR: workspace,
    ...(dockerConfig !== undefined && { DOCKER_CONFIG: RUN_DIR }),
  };
  const workload = command?.length ? [...exports(env), `cd ${quote(workspace)} && exec ${quote(...command)}`] : [];
  return {
    "config.json": dockerConfig ?? "{}",
    "workload.sh": workload.join("\n"),
    "sidecar.sh": exports(variables).join("\n"),
  };
}

/** The Secret's `data`. With no files, a merge patch that takes them out. */
export function secretData(files?: LaunchFiles): Record<string, string | null> {
  return Object.fromEntries(FILES.map((name) => [name, files ? Buffer.from(files[name]).toString("base64") : null]));
}

/**
 * A script for the sidecar's container that ends what an earlier launch started, and returns once the workload has
 * started. It holds secrets, so it goes on stdin, and only the shell's built-in commands see them.
 */
export function launchScript(launch: Launch, workspace: string): string {
  const [program] = launch.command ?? [];
  const findProgram = program
    ? `(${[...exports(launch.env), `cd ${quote(workspace)}`, `command -v -- ${quote(program)}`].join(" && ")}) >/dev/null ||
  { echo ${quote(`${program}: command not found`)} >&2; exit 1; }`
    : "";
  const files = launchFiles(launch, workspace);
  const write = (name: keyof LaunchFiles) =>
    `(umask 077; printf %s ${quote(files[name])} >next) && mv next ${name} || exit`;
  return `${findProgram}
cd ${RUN_DIR} || exit
signal() { [ -e $2.pid ] && kill -$1 $(cat $2.pid) 2>/dev/null; }
wake() { signal CONT $1; echo 1<>$1.wake; }
[ -e sidecar.sh ] && relaunch=1
[ -e workload.running ] && signal KILL workload
${write("config.json")}
${write("sidecar.sh")}
wake sidecar
if [ -n "$relaunch" ]; then
  # The container's first sidecar keeps the port, and passes the kubelet's SIGTERM on to this one.
  (. ./sidecar.sh; ${ENGINE} workload start --dir "$BENTO_DIR" </dev/null) || exit
fi
${write("workload.sh")}
wake workload
deadline=$(($(date +%s) + ${LAUNCH_TIMEOUT_SECONDS}))
while [ -e workload.sh ]; do
  [ $(date +%s) -lt $deadline ] || { rm -f workload.sh; echo "its container did not start in time" >&2; exit 1; }
  sleep 0.05 2>/dev/null || sleep 1
done
`;
}
