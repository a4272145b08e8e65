// Freezing stops nearly every process in sight. So the caller must name a sandbox provider, and the
// system must show that this is a sandbox. No flag or variable overrides the second check.
import { existsSync } from "node:fs";
import { BentoError } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";
import { isEngine } from "./ownership.ts";
import { listProcesses, readProc, readProcess, readProcLink } from "./processes.ts";

/** The kernel gives the machine's own PID namespace this number. */
const HOST_PID_NAMESPACE = "pid:[4026531836]";

export interface Surroundings {
  /** This is Linux, and /proc shows the processes that our signals reach. */
  seesOwnProcesses: boolean;
  privatePidNamespace: boolean;
  /** A container runtime's marker file or variable is present. */
  container: boolean;
  /** PID 1 runs in this container, or is the pod's pause process. */
  ownInit: boolean;
  virtualMachine?: "e2b" | "fly" | undefined;
}

/** Why processes must not be frozen here, or undefined if they may. */
export function objection(sandbox: string, surroundings: Surroundings): string | undefined {
  if (sandbox === "" || sandbox === "local") return "a local directory is not a sandbox";
  if (!surroundings.seesOwnProcesses) return "this is not a Linux system with a /proc of its own";
  if (surroundings.virtualMachine === sandbox) return undefined;
  if (!surroundings.privatePidNamespace) return "the machine's own processes are visible from here";
  if (!surroundings.container) return "nothing shows that this is a container";
  if (!surroundings.ownInit) return "this container shares its processes with its host or another container";
  return undefined;
}

/** Throws unless this process runs inside a sandbox of the provider with the scheme `sandbox`. */
export function checkSandbox(sandbox: string, env: Env): void {
  const reason = objection(sandbox, observeSurroundings(env));
  if (reason === undefined) return;
  throw new BentoError("USAGE", `Processes are only ever frozen inside a sandbox, and ${reason}`, {
    hint: "Give the container a PID namespace of its own (no --pid=host or hostPID).",
  });
}

function observeSurroundings(env: Env): Surroundings {
  const namespace = readProcLink("self/ns/pid");
  const pod = readProcess(1)?.name === "pause";
  return {
    seesOwnProcesses: process.platform === "linux" && readProcLink("self") === String(process.pid),
    privatePidNamespace: namespace !== undefined && namespace !== HOST_PID_NAMESPACE,
    container:
      pod || existsSync("/.dockerenv") || existsSync("/run/.containerenv") || Boolean(env.KUBERNETES_SERVICE_HOST),
    ownInit: pod || isEngine(1) || (rootMount("self") !== undefined && rootMount("1") === rootMount("self")),
    virtualMachine: virtualMachine(),
  };
}

function virtualMachine(): Surroundings["virtualMachine"] {
  if (existsSync("/.fly/api")) return "fly";
  if (existsSync("/run/e2b/.E2B_SANDBOX") && listProcesses().some(({ name }) => name === "envd")) return "e2b";
  return undefined;
}

/** The device and folder that a process has as `/`. Unlike /proc/PID/root, any user may read this. */
function rootMount(pid: string): string | undefined {
  const mounts = readProc(`${pid}/mountinfo`).split("\n");
  const fields = mounts.map((line) => line.split(" ")).findLast((mount) => mount[4] === "/");
  return fields && `${fields[2]} ${fields[3]}`;
}
