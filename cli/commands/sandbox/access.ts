// The commands with which a person looks in on a sandbox's workload.
import type { Command } from "commander";
import { restartWorkload } from "../../../controller/fleet/sandboxes.ts";
import { forwardPorts } from "../../../controller/streams/forward.ts";
import { showLog } from "../../../controller/streams/logs.ts";
import { attachToSandbox, runOnTerminal } from "../../../controller/streams/terminal.ts";
import { shellWord } from "../../../core/shell-words.ts";
import type { Port } from "../../../providers/provider.ts";
import { examples, type Invocation, invocation } from "../../command.ts";
import { portList } from "../../options/ports.ts";
import { exitSoon } from "../../options/sidecar.ts";
import { note } from "../../output/notes.ts";
import { usesColour } from "../../output/styled.ts";
import { DEFAULT_DETACH_KEY, onLocalTerminal } from "../../terminal/local.ts";

export function defineAttach(command: Command): void {
  command
    .description("Show the workload's terminal and type into it, following it when it is migrated")
    .argument("<address>", "the sandbox")
    .option("--detach-key <key>", "leaves the workload running", DEFAULT_DETACH_KEY)
    .action(async (address: string, { detachKey }: { detachKey: string }) => {
      const run = invocation(command);
      const detached = new AbortController();
      const signal = AbortSignal.any([detached.signal, ...(run.operation.signal ? [run.operation.signal] : [])]);
      // The terminal is raw, so a note has to find the start of a line by itself.
      const onNote = (text: string): void => {
        process.stderr.write("\r\n");
        note(text);
        process.stderr.write("\r");
      };
      const outcome = await onLocalTerminal({ detachKey, onDetach: () => detached.abort() }, (viewer) =>
        attachToSandbox({ ...run.operation, signal, onNote, address, viewer }),
      );
      if (!outcome) run.print({ detached: true }, () => "\nDetached. The workload goes on.");
      else if ("result" in outcome) {
        const { result: exitCode } = outcome;
        run.print({ address: outcome.address, exitCode }, () => `\nThe workload has exited with code ${exitCode}.`);
      } else run.print(outcome, () => `\nThe workspace has moved to ${outcome.movedToDirectory}`);
      exitSoon(outcome && "result" in outcome ? outcome.result : 0);
    });
  examples(command, "bento sandbox attach docker://one", "bento sandbox attach k8s://agents/two --detach-key ctrl-q");
}

export function defineShell(command: Command): void {
  command
    .description("Open a shell in a sandbox's workspace, with the workload's environment")
    .argument("<address>", "the sandbox")
    .action((address: string) => execOnTerminal(invocation(command), address, []));
  examples(command, "bento sandbox shell docker://one");
}

export async function execOnTerminal(run: Invocation, address: string, command: string[]): Promise<void> {
  const exitCode = await onLocalTerminal({ detachKey: null }, (viewer) =>
    runOnTerminal({ ...run.operation, address, command, viewer }),
  );
  run.print({ exitCode }, () => "");
  exitSoon(exitCode ?? 0);
}

export function defineLogs(command: Command): void {
  command
    .description("Print the workload's output as text")
    .argument("<address>", "the sandbox")
    .option("-f, --follow", "go on printing, also after a migration")
    .option("--sidecar", "print the sidecar's own log instead")
    .action(async (address: string, { follow = false, sidecar = false }: { follow?: boolean; sidecar?: boolean }) => {
      const run = invocation(command);
      const write = (text: string): Promise<void> => {
        const output = run.json && (text || !follow) ? `${JSON.stringify({ text })}\n` : text;
        return new Promise((resolve) => process.stdout.write(output, () => resolve()));
      };
      const colour = !run.json && usesColour();
      await untilInterrupted(run, showLog({ ...run.operation, address, follow, sidecar, colour, write }));
      if (colour) process.stdout.write("\x1b[0m");
    });
  examples(command, "bento sandbox logs docker://one", "bento sandbox logs -f k8s://agents/two");
}

export function defineRestart(command: Command): void {
  command
    .description("End the workload and start it again, or another command in its place")
    .usage("[options] <address> [-- <command...>]")
    .argument("<address>", "the sandbox")
    .argument("[command...]", "the new workload")
    .option("-t, --tty", "run it on a terminal (default: as before)")
    .option("--no-tty", "run it without one")
    .action(async (address: string, program: string[], { tty }: { tty?: boolean }) => {
      const run = invocation(command);
      const workload = await restartWorkload({ ...run.operation, address, command: program, tty });
      run.print({ address, workload }, () => `Started in ${address}: ${workload.command.map(shellWord).join(" ")}`);
    });
  examples(command, "bento sandbox restart docker://one", "bento sandbox restart docker://one -- npm run dev");
}

export function defineForward(command: Command): void {
  command
    .description("Reach a server in a sandbox from this machine, following it when it is migrated")
    .argument("<address>", "the sandbox")
    .argument("<ports...>", "PORT, LOCAL:REMOTE or HOST:LOCAL:REMOTE (default host: 127.0.0.1)", portList)
    .action(async (address: string, ports: Port[]) => {
      const run = invocation(command);
      const onListening = (bound: Required<Port>[]): void => {
        const lines = bound.map(({ host, hostPort, port }) => `Forwarding ${host}:${hostPort} to port ${port}`);
        run.print({ address, ports: bound }, () => lines.join("\n"));
      };
      const outcome = await untilInterrupted(run, forwardPorts({ ...run.operation, address, ports, onListening }));
      if (outcome && "movedToDirectory" in outcome) note(`The workspace has moved to ${outcome.movedToDirectory}`);
      exitSoon(0);
    });
  examples(command, "bento sandbox forward docker://one 3000", "bento sandbox forward k8s://agents/two 8080:5173");
}

/** Ctrl-C is how these commands are meant to end. */
function untilInterrupted<T>({ operation }: Invocation, work: Promise<T>): Promise<T | undefined> {
  return work.catch((error) => (operation.signal?.aborted ? undefined : Promise.reject(error)));
}
