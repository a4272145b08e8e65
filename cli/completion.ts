import type { Argument, Command, Option } from "commander";
import { listCheckpoints } from "../core/history/tags.ts";
import { loadWorkspace } from "../core/workspace/workspace.ts";

// Each script passes the words typed so far to `bento completion --words`, so it never goes out of date.
export const completionScripts: Record<string, string> = {
  bash: `_bento() {
  local IFS=$'\\n'
  COMPREPLY=($(bento completion --words -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _bento bento`,
  zsh: `#compdef bento
_bento() {
  local -a found
  found=(\${(f)"$(bento completion --words -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _bento ]]; then _bento; else compdef _bento bento; fi`,
  fish: `function __bento_complete
  set -l typed (commandline -opc)
  set -l current (commandline -ct)
  bento completion --words -- $typed[2..] "$current" 2>/dev/null
end
complete -c bento -f -n '__bento_complete | string length -q' -a '(__bento_complete)'`,
  powershell: `Register-ArgumentCompleter -Native -CommandName bento -ScriptBlock {
  param($current, $ast, $cursor)
  $typed = @($ast.CommandElements | Select-Object -Skip 1 | Where-Object { $_.Extent.EndOffset -lt $cursor } | ForEach-Object { "$_" })
  # PowerShell before 7.3 drops an empty argument, so a space stands for it.
  bento completion --words '--' @typed "$current " 2>$null
}`,
};

const STANDARD_LAYERS = ["deps", "build-cache", "agent", "project"];

function optionsOf(command: Command): Option[] {
  const own = command.createHelp().visibleOptions(command);
  return command.parent ? [...own, ...optionsOf(command.parent)] : own;
}

function valuesOf(slot: Argument | Option, dir: string): string[] {
  if (slot.argChoices) return slot.argChoices;
  const name = slot.name();
  if (!/^(ref\d?|layers?|skip-layers)$/.test(name)) return [];
  const { store, id, settings } = loadWorkspace(dir);
  if (name.startsWith("ref")) return listCheckpoints(store, id).flatMap(({ tags }) => tags);
  return [...STANDARD_LAYERS, ...(settings.layers ?? []).map((layer) => layer.name)];
}

/** What the last of `words` could become. None lets the shell offer file names. */
export function complete(program: Command, words: string[]): string[] {
  const current = words.at(-1)?.trimEnd() ?? "";
  let command = program;
  let awaitingValue: Option | undefined;
  let position = 0;
  let dir = ".";
  for (const word of words.slice(0, -1)) {
    if (word === "--") return [];
    if (awaitingValue) {
      if (awaitingValue.long === "--dir") dir = word;
      awaitingValue = undefined;
    } else if (word.startsWith("-")) {
      awaitingValue = optionsOf(command).find(({ long, short, required }) => required && [long, short].includes(word));
    } else {
      const subcommand = command.commands.find((child) => [child.name(), ...child.aliases()].includes(word));
      position = subcommand ? 0 : position + 1;
      command = subcommand ?? command;
    }
  }

  const candidates: string[] = [];
  if (awaitingValue) {
    candidates.push(...valuesOf(awaitingValue, dir));
  } else if (current.startsWith("-")) {
    candidates.push(...optionsOf(command).flatMap(({ long }) => long ?? []));
  } else {
    const subcommands = position === 0 ? command.createHelp().visibleCommands(command) : [];
    const argument = command.registeredArguments[position];
    candidates.push(...subcommands.map((child) => child.name()), ...(argument ? valuesOf(argument, dir) : []));
    if (command.name() === "open" && position === 0) candidates.push("undo");
  }
  // Tags and layer names can come from a checkpoint, and a shell may put a candidate on the line unquoted.
  return [...new Set(candidates)].filter((word) => word.startsWith(current) && /^[\w.-]+$/.test(word));
}
