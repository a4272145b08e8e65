import { join } from "node:path";
import type { Extension, Move } from "../extension.ts";
import { filesUnder, textOf } from "../files.ts";
import { pathIn } from "../folders.ts";
import { adviseOnOldPath, namesOldPath, runIn } from "./old-path.ts";
import { adviseRebuild, foldersToRebuild } from "./rebuild.ts";

export const rust: Extension = {
  name: "rust",
  markers: ["Cargo.toml"],
  nested: true,
  layers: () => ({ "build-cache": ["/target/"] }),
  relocate(move) {
    for (const folder of foldersToRebuild(move, "Cargo.toml", "target")) {
      adviseRebuild(move, folder, "target", "cargo clean && cargo build");
    }
    if (move.platforms || !move.from || move.from.dir === move.host.dir) return;
    for (const folder of move.folders.filter(({ names }) => names.has("Cargo.toml") && names.has("target"))) {
      const target = pathIn(folder, "target");
      if (hasOldPathCompiledIn(move, target))
        adviseOnOldPath(move, target, runIn(folder, "cargo clean && cargo build"));
    }
  },
};

/** Cargo takes a moved build for fresh, even where `env!` or a build script has put the old path into it. */
function hasOldPathCompiledIn(move: Move, target: string): boolean {
  const dir = join(move.host.dir, target);
  const files = filesUnder(dir, { skip: (_path, name) => /^(?:incremental|\.?fingerprint|doc)$/.test(name) });
  // Dependency files and what build scripts printed. Cargo itself corrects paths into the scripts' `out` folders.
  const records = files.filter((path) => /\.d$|\/(?:output|stdout)$/.test(path));
  const lines = /^(?:# env-dep:|cargo:)(?!.*\/build\/.+\/out\b).*$/gm;
  return records.some((path) => namesOldPath(move, textOf(join(dir, path))?.match(lines)?.join("\n")));
}
