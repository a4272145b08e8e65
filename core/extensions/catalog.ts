import { agentsMd } from "./agents/agents-md.ts";
import { claudeCode } from "./agents/claude-code.ts";
import { codex } from "./agents/codex.ts";
import { copilot } from "./agents/copilot.ts";
import { cursor } from "./agents/cursor.ts";
import { gemini } from "./agents/gemini.ts";
import { openclaw } from "./agents/openclaw.ts";
import { opencode } from "./agents/opencode.ts";
import { pi } from "./agents/pi.ts";
import { stakpak } from "./agents/stakpak.ts";
import type { Extension } from "./extension.ts";
import type { Host } from "./host.ts";
import { elixir } from "./languages/elixir.ts";
import { go } from "./languages/go.ts";
import { node } from "./languages/node.ts";
import { ocaml } from "./languages/ocaml.ts";
import { php } from "./languages/php.ts";
import { python } from "./languages/python.ts";
import { ruby } from "./languages/ruby.ts";
import { rust } from "./languages/rust.ts";
import { toolVersions } from "./languages/tool-versions.ts";

export const extensions: readonly Extension[] = [
  claudeCode,
  codex,
  opencode,
  openclaw,
  cursor,
  stakpak,
  pi,
  copilot,
  gemini,
  agentsMd,
  node,
  python,
  go,
  rust,
  ruby,
  php,
  elixir,
  ocaml,
  toolVersions,
];

/** Every agent's logins and all-project stores on this machine. `name` may hold a `*`. */
export function privatePaths(host: Host): { dir: string; name: string }[] {
  return extensions
    .flatMap(({ agent }) => agent?.homes(host) ?? [])
    .flatMap((home) => home.private.map((name) => ({ dir: home.dir, name })));
}
