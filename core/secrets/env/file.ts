import { statSync } from "node:fs";
import { basename } from "node:path";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { quote } from "../../shell-words.ts";
import { EXPORT_MARKER } from "../scan/credential-files.ts";

/** An assignment with its value, which runs over several lines when it is quoted. */
const ASSIGNMENT = /^([ \t]*(?:export[ \t]+)?)([A-Za-z_]\w*)[ \t]*=[ \t]*(?:'[^']*'|\\'|"(?:[^"\\]|\\[\s\S])*")*.*$/gm;

/** Quotes for a POSIX shell, in the plainest form that fits, since dotenv libraries know only the plain ones. */
function quoteValue(value: string): string {
  if (/^[\w@%+=:,./-]*$/.test(value)) return value;
  if (!value.includes("'")) return `'${value}'`;
  if (!/["$`\\]/.test(value)) return `"${value}"`;
  return quote(value);
}

/** Sorted `NAME=value` lines. With a template: its lines, with the values of the names that it assigns. */
export function formatEnv(values: Record<string, string>, template?: string): string {
  const line = (name: string): string => `${name}=${quoteValue(values[name] ?? "")}`;
  if (template === undefined) {
    return Object.keys(values)
      .sort()
      .map((name) => `${line(name)}\n`)
      .join("");
  }
  return template
    .replace(`${EXPORT_MARKER}\n`, "")
    .replace(ASSIGNMENT, (whole, lead: string, name: string) =>
      Object.hasOwn(values, name) ? lead + line(name) : whole,
    );
}

/** Adds the marker line that makes every later save seal the file. */
export function withExportMarker(text: string): string {
  const shebang = /^#!.{0,200}\n/.exec(text)?.[0] ?? "";
  return `${shebang}${EXPORT_MARKER}\n${text.slice(shebang.length)}`;
}

/** Replaces `path` by a new file that only its owner reads, whatever mode the old one had. */
export function writeEnvFile(path: string, text: string): void {
  const isRegular = statSync(path, { throwIfNoEntry: false })?.isFile() ?? true;
  if (!isRegular || /^\/(?:dev\/(?:std|fd\/)|proc\/)/.test(path) || basename(path) === SETTINGS_FILE) {
    throw new BentoError("USAGE", `${path} cannot be replaced by an env file`, {
      hint: "Name another file, or leave out --output to print the variables.",
    });
  }
  writeFileAtomic(path, withExportMarker(text), { mode: 0o600 });
}
