import { isAbsolute, relative, sep } from "node:path";

/** Whether `path` is `root` or lies under it. Both are `/`-separated, and hold no `.` or `..` part. */
export function isWithin(path: string, root: string): boolean {
  if (root.endsWith("/")) return `${path}/`.startsWith(root);
  return path.startsWith(root) && (path.length === root.length || path[root.length] === "/");
}

/** A path of this machine, relative to `dir` with `/` separators, empty for `dir`; undefined if elsewhere. */
export function inside(dir: string, path: string | undefined): string | undefined {
  if (!path || !isAbsolute(path)) return undefined;
  const rest = relative(dir, path);
  return rest === ".." || rest.startsWith(`..${sep}`) || isAbsolute(rest) ? undefined : rest.replaceAll(sep, "/");
}
