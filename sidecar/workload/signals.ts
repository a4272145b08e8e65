import { spawnSync } from "node:child_process";
import { sendSignal } from "./processes.ts";

const SUDO_TIMEOUT_MS = 5_000;

/** Sends a signal to a process of the workload. False if we may not. */
export type Signaller = (pid: number, signal: "SIGSTOP" | "SIGCONT" | "SIGKILL") => boolean;

/** E2B's user has sudo without a password, so its workload can run as root, and is reached the same way. */
export function signallerFor(sandbox: string): Signaller {
  if (sandbox !== "e2b") return sendSignal;
  return (pid, signal) => {
    if (sendSignal(pid, signal)) return true;
    const script = `kill -${signal.slice("SIG".length)} ${pid} || [ ! -e /proc/${pid} ]`;
    return spawnSync("sudo", ["-n", "sh", "-c", script], { stdio: "ignore", timeout: SUDO_TIMEOUT_MS }).status === 0;
  };
}
