import { sep } from "node:path";
import { keysDir } from "../../fs/locations.ts";
import { privatePaths } from "../catalog.ts";
import { realPath } from "../files.ts";
import type { Host } from "../host.ts";

/** A test for whether a file is an agent's login or all-project store, or one of bento's keys. */
export function privacyTest(host: Host): (file: string) => boolean {
  const quoted = (text: string): string => text.replaceAll(sep, "/").replace(/[$()*+.?[\\\]^{|}]/g, "\\$&");
  const byDir = new Map([[keysDir(host.env), ["[^/]*"]]]);
  for (const { dir, name } of privatePaths(host)) {
    byDir.set(dir, [...(byDir.get(dir) ?? []), name.split("*").map(quoted).join("[^/]*")]);
  }
  const choices = [...byDir].map(
    ([dir, names]) => `(?:${quoted(dir)}|${quoted(realPath(dir))})/(?:${names.join("|")})`,
  );
  const pattern = new RegExp(`^(?:${choices.join("|")})(?:/|$)`, "i");
  return (file) => pattern.test(file.replaceAll(sep, "/"));
}
