// Names the packages behind changed files, from the package managers' own records.
import { existsSync, readFileSync } from "node:fs";
import { shellWord } from "../shell-words.ts";
import type { Package } from "./record.ts";

const DPKG_LIST = /^var\/lib\/dpkg\/info\/([^/:]+)(?::[^/]+)?\.list$/;
const NPM_GLOBAL = /\/lib\/node_modules\/((?:@[^/]+\/)?[^/]+)\/package\.json$/;
/** Debian's own Python packages, in usr/lib/python3, are dpkg's. */
const PIP_RECORD = /^(?!usr\/lib\/python3\/).*\/(?:site|dist)-packages\/([^/]+)-([^/-]+)\.dist-info\/METADATA$/;

function textAt(path: string): string {
  try {
    return readFileSync(`/${path}`, "utf8");
  } catch {
    return "";
  }
}

function field(paragraph: string, name: string): string {
  return new RegExp(`^${name}: ?(.*)$`, "m").exec(paragraph)?.[1] ?? "";
}

function fromDpkg(paths: Set<string>): Package[] {
  // dpkg also rewrites the lists of packages that only share a path with a new one, but not their checksums.
  const isUnpacked = (sums: string): boolean => paths.has(sums) || !existsSync(`/${sums}`);
  const changed = new Set(
    [...paths].flatMap((path) => {
      const name = DPKG_LIST.exec(path)?.[1];
      return name && isUnpacked(path.replace(/list$/, "md5sums")) ? name : [];
    }),
  );
  if (changed.size === 0) return [];
  const states = textAt("var/lib/apt/extended_states").split("\n\n");
  const automatic = new Set(
    states.filter((one) => field(one, "Auto-Installed") === "1").map((one) => field(one, "Package")),
  );
  return textAt("var/lib/dpkg/status")
    .split("\n\n")
    .flatMap((paragraph): Package[] => {
      const name = field(paragraph, "Package");
      if (!changed.has(name) || !field(paragraph, "Status").endsWith(" installed")) return [];
      return [{ manager: "dpkg", name, version: field(paragraph, "Version"), isDependency: automatic.has(name) }];
    });
}

function fromApk(paths: Set<string>): Package[] {
  if (!paths.has("lib/apk/db/installed")) return [];
  const wanted = new Set(textAt("etc/apk/world").match(/^[^\s<>=~@]+/gm));
  return textAt("lib/apk/db/installed")
    .split("\n\n")
    .flatMap((paragraph): Package[] => {
      let folder = "";
      const hasChanged = paragraph.split("\n").some((line) => {
        if (line.startsWith("F:")) folder = line.slice(2);
        return line.startsWith("R:") && paths.has(`${folder}/${line.slice(2)}`);
      });
      const name = field(paragraph, "P");
      return hasChanged
        ? [{ manager: "apk", name, version: field(paragraph, "V"), isDependency: !wanted.has(name) }]
        : [];
    });
}

function fromLanguages(path: string, paths: Set<string>): Package[] {
  const [, npmName] = NPM_GLOBAL.exec(path) ?? [];
  if (npmName)
    return [{ manager: "npm", name: npmName, version: /"version"\s*:\s*"([^"]*)"/.exec(textAt(path))?.[1] ?? "" }];
  const [, name, version = ""] = PIP_RECORD.exec(path) ?? [];
  return name
    ? [{ manager: "pip", name, version, isDependency: !paths.has(path.replace(/METADATA$/, "REQUESTED")) }]
    : [];
}

/** The packages that were installed or upgraded, given the paths of all changed files. */
export function packagesAmong(changed: string[]): Package[] {
  const paths = new Set(changed);
  return [...fromDpkg(paths), ...fromApk(paths), ...changed.flatMap((path) => fromLanguages(path, paths))];
}

const INSTALLERS: Record<Package["manager"], [command: string, word: (one: Package) => string]> = {
  // A distribution keeps only its newest versions, so asking for one would often fail.
  dpkg: ["apt-get update && apt-get install -y", ({ name }) => name],
  apk: ["apk add", ({ name }) => name],
  npm: ["npm install --global", ({ name, version }) => `${name}@${version}`],
  pip: ["pip install", ({ name, version }) => `${name}==${version}`],
};

export function installCommands(packages: Package[]): string[] {
  return Object.entries(INSTALLERS).flatMap(([manager, [command, word]]) => {
    const wanted = packages.filter((one) => one.manager === manager && !one.isDependency);
    return wanted.length > 0 ? [`${command} ${wanted.map((one) => shellWord(word(one))).join(" ")}`] : [];
  });
}
