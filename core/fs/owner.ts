import { createHash, randomBytes } from "node:crypto";
import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";
import { errno } from "../errors.ts";

// Lock files and temporary files carry their process in their name, so that what a killed
// process left is known at once, with no timeout to wait for.

let ownPrefix: string | undefined;

/** Process ids mean the same only within one boot of one machine, in one PID namespace. */
function processSpace(): string {
  let identity = hostname();
  try {
    identity = readFileSync("/proc/sys/kernel/random/boot_id", "utf8") + readlinkSync("/proc/self/ns/pid");
  } catch {
    // Not Linux: use the host name.
  }
  return createHash("sha256").update(identity).digest("hex").slice(0, 12);
}

/** Tells a process from a later one with the same id; "0" where the system does not say. */
function startTime(pid: number | "self"): string {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return fields[0] === "Z" ? "zombie" : (fields[19] ?? "0");
  } catch {
    return "0";
  }
}

/** A file name that is unique, and says which process made it. */
export function ownedName(): string {
  ownPrefix ??= `${processSpace()}-${process.pid}-${startTime("self")}`;
  return `${ownPrefix}-${randomBytes(6).toString("hex")}`;
}

/** Whether the maker of an `ownedName` still runs; "unknown" when it is in another container or boot. */
export function ownerState(name: string): "alive" | "dead" | "unknown" {
  const [space, pid, started] = name.split("-");
  if (space !== ownedName().split("-")[0] || !(Number(pid) > 0)) return "unknown";
  try {
    process.kill(Number(pid), 0);
  } catch (error) {
    if (errno(error) === "ESRCH") return "dead";
  }
  const now = startTime(Number(pid));
  return now === "0" || started === "0" || now === started ? "alive" : "dead";
}
