// Which processes of a sandbox are the workload: all but bento's own and the provider's.
import { basename } from "node:path";
import { argumentsOf, type ProcessInfo, readProc, readProcess, readProcLink } from "./processes.ts";

/** Set to 1 on the commands that a controller or provider runs for itself. */
export const OWN_PROCESS_VARIABLE = "BENTO_PROCESS";

const CONTAINER_INITS = new Set(["pause", "docker-init", "podman-init", "catatonit", "tini", "dumb-init"]);
/** What keeps a virtual machine alive and reachable. */
const MACHINE_SERVICES =
  /^(envd|hallpass|systemd(-.*)?|\(sd-pam\)|supervise-daemon?|dbus-daemon|chronyd|sshd|a?getty|rpcbind|rpc\.statd|r?syslogd|klogd)$/;

/**
 * Whether a process is a bento engine: the binary, the binary under its own loader, or the npm package.
 * One that a user started counts too, because frozen it could hold the lock that the last save needs.
 */
export function isEngine(pid: number): boolean {
  const [program = "", ...rest] = argumentsOf(pid);
  const name = basename(program);
  if (name === "bento") return true;
  if (/^ld[-.]/.test(name)) return rest.slice(0, 6).some((argument) => basename(argument) === "bento");
  if (name !== "node" || rest[0] === undefined) return false;
  return rest[0] === process.argv[1] || /(^|\/)(bento|bento-sandbox\/dist\/cli\.js)$/.test(rest[0]);
}

function isProviders(found: ProcessInfo, virtualMachine: boolean): boolean {
  if (found.kernel) return true;
  if (found.pid === 1) return virtualMachine || CONTAINER_INITS.has(found.name);
  if (!virtualMachine) return false;
  if (found.name === "socat") return readProcess(found.parent)?.name === "envd";
  return MACHINE_SERVICES.test(found.name) || /^\/\.(fly|pilot)\//.test(argumentsOf(found.pid)[0] ?? "");
}

/** A test for the workload's processes. `sandbox` is the provider's scheme. */
export function workloadFilter(sandbox: string): (found: ProcessInfo) => boolean {
  const virtualMachine = sandbox === "e2b" || sandbox === "fly";
  // Our ancestors and the reader of our output must keep running to deliver our reply. PID 1 does not count as one.
  const callers = new Set<number>();
  for (let pid = process.pid; pid > 1; pid = readProcess(pid)?.parent ?? 0) callers.add(pid);
  const output = readProcLink("self/fd/1");
  return (found) =>
    !callers.has(found.pid) &&
    !(output?.startsWith("pipe:") && readProcLink(`${found.pid}/fd/0`) === output) &&
    !isProviders(found, virtualMachine) &&
    !isEngine(found.pid) &&
    !`\0${readProc(`${found.pid}/environ`)}`.includes(`\0${OWN_PROCESS_VARIABLE}=1\0`);
}

/** Whether PID 1 does real work, as opposed to only keeping the sandbox up. */
export function initIsWorkload(): boolean {
  const init = readProcess(1);
  if (!init || CONTAINER_INITS.has(init.name) || /^(systemd|init)$/.test(init.name) || isEngine(1)) return false;
  const [program = "", ...rest] = argumentsOf(1);
  return !/^(busybox )?(sleep \S+|tail -[fF] \/dev\/null|cat)$/.test([basename(program), ...rest].join(" "));
}
