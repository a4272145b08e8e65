import type { Extension } from "../extension.ts";
import { blocksOf, messageFrom, objectOf, parseObject, toolResult, toolUse } from "../transcripts/transcript.ts";
import { codexHome, findRollouts, locateRollout, placeRollout, STORED } from "./codex-rollouts.ts";
import { sharedSkills } from "./shared.ts";

export const codex: Extension = {
  name: "codex",
  markers: [".codex"],
  layers: () => ({ agent: ["/.codex/", "AGENTS.md"] }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: codexHome(host),
        settings: "config.toml *.config.toml AGENTS.md AGENTS.override.md hooks.json agents prompts rules skills".split(
          " ",
        ),
        private: ["auth.json", ".credentials.json", "*.sqlite*", "history.jsonl"],
      },
      sharedSkills(host),
    ],
    find: findRollouts,
    locate: locateRollout,
    place: placeRollout,
    *messages(entries) {
      let model: unknown;
      for (const { type, payload, timestamp } of entries) {
        const item = objectOf(payload);
        if (type === "turn_context") model = item.model;
        if (type !== "response_item") continue;
        if (item.type === "message") {
          const content = blocksOf(item.content);
          const isContext = content.every(
            (block) => block.type === "text" && /^(?:<\w+>|# AGENTS\.md)/.test(block.text),
          );
          if (item.role !== "user" || !isContext) yield* messageFrom(item.role, content, timestamp, model);
        } else if (item.type === "function_call" || item.type === "custom_tool_call") {
          const input = item.input ?? parseObject(item.arguments);
          yield* messageFrom("assistant", [toolUse(item.call_id, item.name, input)], timestamp, model);
        } else if (item.type === "local_shell_call" || item.type === "web_search_call") {
          const name = item.type.replace(/_call$/, "");
          yield* messageFrom("assistant", [toolUse(item.call_id, name, item.action)], timestamp, model);
        } else if (item.type === "function_call_output" || item.type === "custom_tool_call_output") {
          yield* messageFrom("tool", [toolResult(item.call_id, item.output)], timestamp);
        }
      }
    },
    resume: ({ id }) => ["codex", "resume", id],
    handoff: async () => (await import("../handoff/codex.ts")).format,
    program: { name: "codex", load: async () => (await import("./programs/codex.ts")).codexProgram },
  },
};
