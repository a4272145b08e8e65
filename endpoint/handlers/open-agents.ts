// An agent that was left open in a directory still has its conversation as it was before the workspace went away.
import { execFile } from "node:child_process";
import { basename } from "node:path";
import type { OpenResult } from "../../core/checkpoint/open/types.ts";
import { latestConversation, programNames, runnableAgent } from "../../core/extensions/agents/programs/index.ts";
import { sessionsOf } from "../../core/extensions/transcripts/sessions.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { shellWord } from "../../core/shell-words.ts";
import { argumentsOf, listProcesses, readProcLink } from "../../sidecar/workload/processes.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { hostOf } from "./agent.ts";

/** Adds advice for each agent that is open here and has a conversation in the checkpoint. */
export async function warnOfOpenAgents(side: OwnSide, opened: OpenResult): Promise<OpenResult> {
  const { label } = loadCheckpoint(workspaceOf(side).store, opened.digest);
  const arrived = new Set(sessionsOf(label).map(({ agent }) => agent));
  let result = opened;
  for (const name of arrived.size > 0 ? programNames() : []) {
    const pid = await processIn(side.dir, name);
    const runnable = pid === undefined ? undefined : await runnableAgent(name);
    const conversation = runnable && arrived.has(runnable.extension) && latestConversation(hostOf(side), runnable);
    if (!runnable || !conversation) continue;
    const id = runnable.program.copyConversation?.(conversation) ?? conversation.id;
    const resume = runnable.agent.resume({ id, cwd: "" }).map(shellWord).join(" ");
    const warning =
      `${name} is still open in ${side.dir} (process ${pid}). It has not seen the turns that have just arrived, ` +
      `and can hide them. Quit it, then run: ${resume}`;
    result = { ...result, resume, advice: [...result.advice, warning] };
  }
  return result;
}

async function processIn(dir: string, program: string): Promise<number | undefined> {
  if (process.platform === "darwin") {
    return new Promise((resolve) => {
      execFile("lsof", ["-t", "-a", "-d", "cwd", "-c", program, "--", dir], (_error, stdout) =>
        resolve(Number.parseInt(stdout, 10) || undefined),
      );
    });
  }
  const isProgram = (name: string): boolean => basename(name).replace(/\.(exe|js)$/, "") === program;
  return listProcesses().find(
    ({ pid, name }) => readProcLink(`${pid}/cwd`) === dir && [name, argumentsOf(pid)[0] ?? ""].some(isProgram),
  )?.pid;
}
