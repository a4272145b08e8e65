import { createReadStream } from "node:fs";
import { pipeline } from "node:stream/promises";
import { type Command, Option } from "commander";
import { resolveCheckpoint } from "../../core/checkpoint/read/resolve.ts";
import { withSessionFile } from "../../core/checkpoint/read/session-file.ts";
import { BentoError } from "../../core/errors.ts";
import { extensions } from "../../core/extensions/catalog.ts";
import { agentNamed, sessionsOf } from "../../core/extensions/transcripts/sessions.ts";
import { type ContentBlock, entriesIn, linesOf, type Message } from "../../core/extensions/transcripts/transcript.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { examples, invocation } from "../command.ts";
import { formatTime, plural, printable } from "../output/format.ts";
import { printLines, styled, table } from "../output/styled.ts";

const HEADINGS = ["AGENT", "SESSION", "MESSAGES", "UPDATED", "TITLE"];

export function define(command: Command): void {
  command
    .description("List the agent sessions in a checkpoint, latest first")
    .argument("[ref]", "a checkpoint (default: the head)")
    .option("--agent <name>", "only this agent's")
    .option("--sandbox <address>", "work on the workspace in this sandbox")
    .action(async (ref: string | undefined, { agent }: { agent?: string }) => {
      if ("sandbox" in command.opts()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const workspace = loadWorkspace(run.dir, run.operation);
      const { checkpoint } = await resolveCheckpoint(workspace, ref, { ...run.operation, wantsShard: () => false });
      const sessions = sessionsOf(checkpoint.label).filter((session) => !agent || session.agent === agent);
      if (agent && sessions.length === 0) assertAgent(agent);
      printLines(run, sessions, () => {
        if (sessions.length === 0) return [["No sessions in this checkpoint."]];
        const rows = sessions.map(({ agent: name, sessionId, messageCount, updated, title }) => [
          name,
          sessionId,
          String(messageCount),
          formatTime(updated ?? ""),
          title ?? "",
        ]);
        return table([HEADINGS.map((heading) => styled("bold", heading)), ...rows]);
      });
    });
  examples(command, "bento sessions", "bento sessions cp-3 --agent codex", "bento sessions --json");
  defineInspect(command.command("inspect"));
  defineHandoff(command.command("handoff"));
}

function defineHandoff(command: Command): void {
  command
    .description("Copy a session to another agent, which then resumes it as its own")
    .argument("<id>", "a session's id, or its start")
    .argument("[ref]", "read it from this checkpoint (default: the agent's own files, else the head)")
    .requiredOption("--to <agent>", "claude, codex or opencode")
    .action(async (id: string, ref: string | undefined, { to }: { to: string }) => {
      if ("sandbox" in command.optsWithGlobals()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const { agent } = command.optsWithGlobals<{ agent?: string }>();
      const { handOffSession } = await import("../../core/checkpoint/handoff.ts");
      const result = await handOffSession({ ...run.operation, dir: run.dir, id, ref, agent, to });
      printLines(run, result, () => [
        [
          `Handed ${plural(result.messages, "message")} and ${plural(result.toolCalls, "tool call")} to ${result.agent}`,
        ],
        [`Resume the session with: ${result.resume}`],
      ]);
    });
  examples(command, "bento sessions handoff 7d3f --to codex", "bento sessions handoff 7d3f cp-3 --to opencode");
}

function defineInspect(command: Command): void {
  command
    .description("Print a session's conversation, as JSON in one shape for every agent")
    .argument("<id>", "a session's id, or its start")
    .argument("[ref]", "read it from this checkpoint (default: the agent's own files, else the head)")
    .addOption(new Option("--raw", "print the stored file instead").conflicts("text"))
    .option("--text", "print it for reading")
    .action(async (id: string, ref: string | undefined, options: { raw?: boolean; text?: boolean }) => {
      if ("sandbox" in command.optsWithGlobals()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      if (run.json && (options.raw || options.text))
        throw new BentoError("USAGE", "--json cannot go with --raw or --text");
      const { agent: only } = command.optsWithGlobals<{ agent?: string }>();
      const workspace = loadWorkspace(run.dir, run.operation);
      await withSessionFile(workspace, { ...run.operation, id, ref, agent: only }, async (session) => {
        const { agent, sessionId, file } = session;
        if (options.raw) return printRaw(file);
        const value = { agent, sessionId, messages: [...session.messages(entriesIn(file))] };
        run.print(value, () =>
          options.text ? value.messages.map(describe).join("\n\n") : JSON.stringify(value, null, 2),
        );
      });
    });
  examples(command, "bento sessions inspect 7d3f --text", "bento sessions inspect 7d3f cp-3 --raw > session.jsonl");
}

function assertAgent(name: string): void {
  if (agentNamed(name)) return;
  const names = extensions.flatMap((extension) => (extension.agent ? extension.name : []));
  throw new BentoError("USAGE", `There is no agent called ${name}`, { hint: `There are: ${names.join(", ")}.` });
}

async function printRaw(file: string): Promise<void> {
  if (!process.stdout.isTTY) return pipeline(createReadStream(file), process.stdout, { end: false });
  for (const line of linesOf(file)) process.stdout.write(printable(line.toString()));
}

function describe({ role, timestamp, content }: Message): string {
  return [`[${role}] ${formatTime(timestamp ?? "")}`.trim(), ...content.map(describeBlock)].join("\n");
}

function describeBlock(block: ContentBlock): string {
  switch (block.type) {
    case "text":
      return block.text;
    case "thinking":
      return `(thinking) ${block.thinking}`;
    case "tool_use":
      return `(calls ${block.name}) ${JSON.stringify(block.input) ?? ""}`;
    case "tool_result":
      return `(${block.isError ? "error" : "result"}) ${block.output}`;
    case "image":
      return "(image)";
  }
}
