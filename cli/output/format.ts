import type { ErrorCode } from "../../core/errors.ts";

const FILE_ERRORS: ErrorCode[] = ["IO", "NOT_FOUND", "LIMIT", "CONFLICT", "UNREADABLE", "DISK_FULL", "UNSAFE_ARCHIVE"];

/** Makes text from a checkpoint or sandbox harmless to a terminal. Newlines and tabs stay. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]|\p{Cs}/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

export function formatBytes(bytes: number): string {
  const units = ["B", "KB", "MB", "GB", "TB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${units[power]}`;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function shortDigest(digest: string): string {
  return digest.replace("sha256:", "").slice(0, 12);
}

/** Printable, and on one line: a file name or message cannot pass for further rows. */
export function oneLine(text: string): string {
  return printable(text).replaceAll("\n", "\\n");
}

/**
 * An error's message. A list after a heading keeps its lines. Any other line break may come from a file name, so it is
 * escaped, or in another program's output indented.
 */
export function errorText(code: ErrorCode, message: string): string {
  if (code === "SECRETS_FOUND") return message;
  const isAboutFiles = FILE_ERRORS.includes(code) && !/^.*:\n/.test(message);
  return isAboutFiles ? oneLine(message) : message.replace(/\n(?! )/g, "\n  ");
}

export function formatDuration(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 60) return `${seconds}s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m ${seconds % 60}s`;
  if (seconds < 86_400) return `${Math.floor(seconds / 3600)}h ${Math.floor(seconds / 60) % 60}m`;
  return `${Math.floor(seconds / 86_400)}d ${Math.floor(seconds / 3600) % 24}h`;
}

export function ago(time: string): string {
  return Date.parse(time) ? `${formatDuration(Date.now() - Date.parse(time))} ago` : "at an unknown time";
}

/** An RFC 3339 time in the local zone, to the second. */
export function formatTime(time: string): string {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return "";
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19).replace("T", " ");
}

/** A checkpoint's path as a user would type it: `~/x` for one under the home directory. */
export function displayPath(path: string): string {
  return path.replace(/^\/~\//, "~/");
}
