import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";

const root = fileURLToPath(new URL("..", import.meta.url));

const MAY_IMPORT: Record<string, string[]> = {
  core: [],
  providers: ["core"],
  sidecar: ["core"],
  endpoint: ["sidecar", "providers/provider.ts", "core"],
  controller: ["endpoint/protocol.ts", "endpoint/replies.ts", "endpoint/stream-protocol.ts", "providers", "core"],
  cli: ["controller", "endpoint", "providers", "sidecar", "core"],
};

/** The folders of `core`, lowest first. Each imports only from those before it, and from the files beside them. */
const CORE_ORDER =
  "fs oci format config secrets archive extensions workspace history system sync checkpoint image".split(" ");

function importsOf(file: string, source: string): string[] {
  return [...source.matchAll(/\b(?:from|import)\s*\(?\s*"(\.[^"]*)"/g)].map(([, specifier = ""]) =>
    relative(root, join(root, dirname(file), specifier)).replaceAll(sep, "/"),
  );
}

function rankInCore(path: string): number {
  const [top, folder = "", ...rest] = path.split(/[\\/]/);
  if (top !== "core" || rest.length === 0) return -1;
  expect(CORE_ORDER).toContain(folder);
  return CORE_ORDER.indexOf(folder);
}

function wrongImports(file: string, source: string): string[] {
  const [folder = ""] = file.split(sep);
  const allowed = [folder, "package.json", ...(MAY_IMPORT[folder] ?? [])];
  const isAllowed = (target: string) =>
    allowed.some((prefix) => `${target}/`.startsWith(`${prefix}/`)) &&
    (folder !== "core" || rankInCore(target) <= rankInCore(file));
  return importsOf(file, source)
    .filter((target) => !isAllowed(target))
    .map((target) => `${file} imports ${target}`);
}

function sources(folder: string): [file: string, source: string][] {
  if (!existsSync(join(root, folder))) return [];
  return readdirSync(join(root, folder), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => [join(folder, name), readFileSync(join(root, folder, name), "utf8")]);
}

test.each([
  'import { a } from "../../cli/a.ts";',
  'export type { A } from "../../providers/a.ts";',
  'await import("../../sidecar/a.ts");',
  'import "../../index.ts";',
  'import { a } from "../checkpoint/save/a.ts";',
])("the check refuses %s in core", (line) => {
  expect(wrongImports(join("core", "oci", "a.ts"), line)).toHaveLength(1);
});

test.each(Object.keys(MAY_IMPORT))("%s imports only from the folders below it", (folder) => {
  expect(sources(folder).flatMap(([file, source]) => wrongImports(file, source))).toEqual([]);
});

test("only cli prints or exits", () => {
  const offenders = ["core", "providers", "endpoint", "controller", "sidecar"]
    .flatMap(sources)
    .filter(([, source]) => /\bprocess\.(exit\(|stdout\.write\()/.test(source));
  expect(offenders.map(([file]) => file)).toEqual([]);
});
