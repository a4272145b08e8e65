import { BentoError } from "../errors.ts";
import { isOutside, limits, unsafeArchive } from "../format/entry.ts";

const EXTERNAL = "__external__";
/** Put before a name that would mean something else: a whiteout to Docker, or our folder for outside files. */
const ESCAPE = "__bento_escaped__";
const NEEDS_ESCAPE = /(^|\/)(?=\.wh\.|__bento_escaped__)|^(?=__external__(?:\/|$))/g;
const ESCAPED = /(^|\/)__bento_escaped__/g;
const BAD_SEGMENT = /(?:^|\/)\.{0,2}(?:\/|$)|\0/;

export function toTarName(path: string): string {
  const escaped = path.replace(NEEDS_ESCAPE, `$1${ESCAPE}`);
  return isOutside(path) ? EXTERNAL + escaped : escaped;
}

/** The path that a tar entry stands for, or undefined for a root. Refuses any name that could leave the target. */
export function fromTarName(tarName: string): string | undefined {
  if (tarName.length > 2 * limits.pathLength) throw pathTooLong(tarName);
  const name = tarName.replace(/^(?:\.\/)+/, "").replace(/(?<=[^/])\/$/, "");
  if (name === "" || name === "." || name === EXTERNAL) return undefined;
  const outside = name.startsWith(`${EXTERNAL}/`);
  const path = (outside ? name.slice(EXTERNAL.length + 1) : name).replace(ESCAPED, "$1");
  if (path.length > limits.pathLength) throw pathTooLong(path);
  if (BAD_SEGMENT.test(path)) throw unsafeArchive(tarName, "is not a plain path inside the workspace");
  return outside ? `/${path}` : path;
}

function pathTooLong(path: string): BentoError {
  return new BentoError("LIMIT", `The path ${path.slice(0, 80)}… is longer than ${limits.pathLength} characters`);
}
