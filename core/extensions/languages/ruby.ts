import { join } from "node:path";
import type { Extension } from "../extension.ts";
import { filesUnder, textOf } from "../files.ts";
import { adviseRebuild, foldersToRebuild } from "./rebuild.ts";

export const ruby: Extension = {
  name: "ruby",
  markers: ["Gemfile", "Gemfile.lock", "Rakefile", "*.gemspec"],
  nested: true,
  layers({ path }, host) {
    // A gem server's password must stay in a layer that is scanned for secrets. Its key is the server's name.
    const hasLogin = /^BUNDLE_(?!BUILD__|PATH__)\S*__/m.test(textOf(join(host.dir, path, ".bundle/config")) ?? "");
    return { deps: ["/vendor/bundle/", hasLogin ? "/.bundle/*/" : "/.bundle/"] };
  },
  relocate(move) {
    for (const folder of foldersToRebuild(move, "Gemfile", "vendor")) {
      const files = filesUnder(join(move.host.dir, folder.path, "vendor/bundle"));
      const native = files.flatMap((path) => /\/gems\/([^/]+)\/.*\.(?:so|bundle)$/.exec(path)?.[1] ?? []);
      if (native.length > 0) adviseRebuild(move, folder, "vendor/bundle", "bundle install --redownload", native);
    }
  },
};
