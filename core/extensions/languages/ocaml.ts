import { commandIn } from "../../shell-words.ts";
import type { Extension } from "../extension.ts";
import { pathIn } from "../folders.ts";
import { adviseRebuild, foldersToRebuild } from "./rebuild.ts";

const NEW_SWITCH = "rm -rf _opam && opam switch create . --deps-only";

export const ocaml: Extension = {
  name: "ocaml",
  markers: ["dune-project", "dune-workspace", "*.opam"],
  nested: true,
  layers: () => ({ deps: ["/_opam/", "/_esy/"], "build-cache": ["/_build/"] }),
  relocate(move) {
    for (const folder of foldersToRebuild(move, "_opam")) adviseRebuild(move, folder, "_opam", NEW_SWITCH);
    for (const folder of foldersToRebuild(move, "dune-project", "_build")) {
      adviseRebuild(move, folder, "_build", "dune clean && dune build");
    }
    if (move.platforms || !move.from || move.from.dir === move.host.dir) return;
    for (const folder of move.folders.filter(({ names }) => names.has("_opam"))) {
      const run = commandIn(folder.path, NEW_SWITCH);
      move.advise(`${pathIn(folder, "_opam")} has its old path compiled in. If its tools fail, rebuild it: ${run}`);
    }
  },
};
