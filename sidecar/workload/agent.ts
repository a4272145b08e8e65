// A workload that is the agent of `--agent` starts on its latest conversation, with whatever it has to do next.
import { rmSync } from "node:fs";
import * as z from "zod/mini";
import { latestConversation, runnableAgent } from "../../core/extensions/agents/programs/index.ts";
import type { Conversation, Invocation } from "../../core/extensions/agents/programs/program.ts";
import { type Host, openHost } from "../../core/extensions/host.ts";
import { entriesIn } from "../../core/extensions/transcripts/transcript.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { parseJson } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { extensionContext } from "../../core/workspace/scan.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { type Log, logFailure } from "../log.ts";
import { type Child, startChild, type Workload } from "./child.ts";
import { runtimeFile } from "./launch-record.ts";

const GO_ON =
  "This workspace was moved or restarted in the middle of your turn, which ended the commands that you had running. " +
  "Go on from where you were.";

const promptSchema = z.object({
  text: z.string(),
  /** The conversation as it was when the prompt was first given. Once that has changed, the agent has it. */
  before: z.optional(z.string()),
});

export type Prompt = z.infer<typeof promptSchema>;

/** Not in the launch, which a provider may keep and use again. */
export function readPrompt(dir: string, env: Env): Prompt | undefined {
  const file = runtimeFile(dir, env, "prompt.json");
  const bytes = readIfPresent(file);
  return bytes && parseJson(bytes, promptSchema, file);
}

export function writePrompt(dir: string, env: Env, prompt: Prompt | undefined): void {
  const file = runtimeFile(dir, env, "prompt.json");
  if (prompt) writeFileAtomic(file, JSON.stringify(prompt), { mode: 0o600, durable: false });
  else rmSync(file, { force: true });
}

/** Starts a workload. `env` is the sidecar's, in which `BENTO_AGENT` names the agent. */
export async function startChildOrAgent(
  workload: Workload,
  { dir, env, log }: { dir: string; env: Env; log: Log },
): Promise<Child> {
  const [name = ""] = workload.command;
  const invocation = name === env.BENTO_AGENT ? await invocationOf(workload, dir, env) : undefined;
  if (!invocation) return startChild(workload, dir);
  const command = [name, ...invocation.args];
  const child = await startChild({ ...workload, command, env: { ...workload.env, ...invocation.env } }, dir);
  // The next move must not inherit this start's conversation and prompt.
  child.state.command = [...workload.command];
  const exited = new AbortController();
  void child.exited.then(() => exited.abort());
  invocation.whenStarted?.(exited.signal).catch((error) => {
    if (!exited.signal.aborted) logFailure(log, "error", `${name} did not take its prompt`, error);
  });
  const end: Child["end"] = async (signal, patienceMs) => {
    const warn = (error: unknown): undefined =>
      void logFailure(log, "warn", `Cannot tell whether ${name} was in the middle of a turn`, error);
    const mayAbort = signal !== "SIGKILL" && child.state.exitCode === undefined;
    const earlier = mayAbort ? await standingOf(name, dir, env).catch(warn) : undefined;
    const wasStubborn = await child.end(signal, patienceMs);
    if (earlier?.isMidTurn) await rememberToGoOn(name, dir, env, earlier).catch(warn);
    return wasStubborn;
  };
  return { ...child, end };
}

/** An agent that is asked to end may record that as it records a user's interruption, after which it would wait. */
async function rememberToGoOn(name: string, dir: string, env: Env, earlier: Standing): Promise<void> {
  const text = earlier.pending?.text ?? GO_ON;
  writePrompt(dir, env, { text, before: (await standingOf(name, dir, env)).state });
}

interface Standing {
  host: Host;
  conversation: Conversation | undefined;
  /** Changes when the conversation goes on. */
  state: string;
  /** The prompt that the conversation does not show yet. */
  pending: Prompt | undefined;
  isMidTurn: boolean;
}

async function standingOf(name: string, dir: string, env: Env): Promise<Standing> {
  const runnable = await runnableAgent(name);
  const host = openHost(extensionContext(loadWorkspace(dir, { env }), {}));
  const conversation = latestConversation(host, runnable);
  const state = conversation ? `${conversation.id} ${conversation.messageCount}` : "";
  const given = readPrompt(dir, env);
  const pending = given && (given.before ?? state) === state ? { ...given, before: state } : undefined;
  const isMidTurn = conversation !== undefined && runnable.program.isMidTurn(entriesIn(conversation.file));
  return { host, conversation, state, pending, isMidTurn };
}

/** Undefined for a command that chooses its own start. */
async function invocationOf(
  { command: [name = "", ...options], env }: Workload,
  dir: string,
  sidecarEnv: Env,
): Promise<Invocation | undefined> {
  const { program } = await runnableAgent(name);
  if (options.some((option) => program.ownStart.test(option))) return undefined;
  const { host, conversation, pending, isMidTurn } = await standingOf(name, dir, sidecarEnv);
  writePrompt(dir, sidecarEnv, pending);
  const prompt = pending?.text ?? (isMidTurn ? GO_ON : undefined);
  return program.start({ ...host, env }, { options, conversation, prompt });
}
