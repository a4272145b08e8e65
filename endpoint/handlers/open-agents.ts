// An agent that was left open in a directory still has its conversation as it was before the workspace went away.
import { execFile } from "node:child_process";
import { basename } from "node:path";
import type { OpenResult } from "../../core/checkpoint/open/types.ts";
import { arrivedConversation } from "../../core/extensions/agents/programs/arrived.ts";
import { programNames, runnableAgent } from "../../core/extensions/agents/programs/index.ts";
import { agentRunBy, sessionsOf } from "../../core/extensions/transcripts/sessions.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { shellWord } from "../../core/shell-words.ts";
import { argumentsOf, listProcesses, readProcLink } from "../../sidecar/workload/processes.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { hostOf } from "./agent.ts";

/** Adds advice for each agent that could hide the checkpoint's turns: it is open here, or has gone on here. */
export async function warnOfOpenAgents(side: OwnSide, opened: OpenResult): Promise<OpenResult> {
  const sessions = sessionsOf(loadCheckpoint(workspaceOf(side).store, opened.digest).label);
  let result = opened;
  for (const name of sessions.length > 0 ? programNames() : []) {
    const session = sessions.find(({ agent, cwd }) => !cwd && agent === agentRunBy(name));
    if (!session) continue;
    const isLatest = session === sessions[0];
    const pid = await processIn(side.dir, name);
    if (pid === undefined && !isLatest) continue;
    const runnable = await runnableAgent(name);
    const conversation = arrivedConversation(hostOf(side), runnable, session);
    if (!conversation || (pid === undefined && !conversation.isSetAside)) continue;
    const id = runnable.program.copyConversation?.(conversation) ?? conversation.id;
    const resume = runnable.agent.resume({ id, cwd: "" }).map(shellWord).join(" ");
    const warning =
      pid === undefined
        ? `${name}'s conversation has gone on in ${side.dir} too. For the turns that have just arrived, run: ${resume}`
        : `${name} is still open in ${side.dir} (process ${pid}). It has not seen the turns that have just arrived, ` +
          `and can hide them. Quit it, then run: ${resume}`;
    result = { ...result, ...(isLatest && { resume }), advice: [...result.advice, warning] };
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
