import { join } from "node:path";
import type { Extension } from "../extension.ts";
import { textOf } from "../files.ts";

const MISE_FILES = [".mise.toml", "mise.toml"];

/** asdf and mise. */
export const toolVersions: Extension = {
  name: "tool-versions",
  markers: [".tool-versions", ...MISE_FILES],
  layers(_folder, host) {
    // A file that sets variables must stay in a layer that is scanned for secrets.
    const pinsOnly = MISE_FILES.filter((name) => !/\b(?:env|vars)\b/.test(textOf(join(host.dir, name)) ?? ""));
    return { deps: [".tool-versions", "mise.lock", ...pinsOnly].map((name) => `/${name}`) };
  },
};
