import { toBentoError } from "../core/errors.ts";
import type { Log, LogLevel } from "../core/log.ts";

export { LOG_LEVELS, type Log, type LogLevel } from "../core/log.ts";

/** pino's JSON lines on stderr. Stdout is the workload's. */
export async function jsonLog(level: LogLevel): Promise<Log> {
  const { default: pino } = await import("pino");
  // A full disk or a closed pipe must not take the workload down.
  const destination = pino.destination({ fd: 2, sync: true, maxLength: 1024 * 1024 }).on("error", () => {});
  const redact = ["env", "sidecarEnv", "dockerConfig"].flatMap((key) => [key, `*.${key}`]);
  return pino<never>({ name: "bento", level, redact }, destination);
}

export function logFailure(log: Log, level: LogLevel, what: string, error: unknown, fields: object = {}): void {
  const { code, message, hint } = toBentoError(error);
  log[level]({ ...fields, code, hint }, `${what}: ${message}`);
}

/** Notes that a save repeats every time are logged only once. */
export function noteOnce(log: Log): (note: string) => void {
  const seen = new Set<string>();
  return (note) => {
    if (seen.has(note)) return;
    if (seen.size >= 1_000) seen.clear();
    seen.add(note);
    log.warn({}, note.replace(/^warning: /, ""));
  };
}
