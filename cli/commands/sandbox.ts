import { PassThrough, Writable } from "node:stream";
import { text } from "node:stream/consumers";
import { StringDecoder } from "node:string_decoder";
import type { Command } from "commander";
import { failureOf } from "../../controller/fleet/fleet.ts";
import { execInSandbox, listSandboxes, removeSandbox } from "../../controller/fleet/sandboxes.ts";
import { examples, invocation } from "../command.ts";
import { printable } from "../output/format.ts";
import { describeFailure, exitWithFirstFailure } from "../output/migration-report.ts";
import { printLines } from "../output/styled.ts";
import { sandboxTable } from "../output/views/sandboxes.ts";
import {
  defineAttach,
  defineForward,
  defineLogs,
  defineRestart,
  defineShell,
  execOnTerminal,
} from "./sandbox/access.ts";

export function define(sandbox: Command): void {
  sandbox.description("List sandboxes, look in on them, run commands in them, and delete them");
  examples(
    sandbox,
    "bento sandbox ls",
    "bento sandbox attach docker://one",
    "bento sandbox exec docker://one -- git status",
    "bento sandbox rm docker://one",
  );
  defineList(sandbox.command("ls").alias("list"));
  defineAttach(sandbox.command("attach"));
  defineLogs(sandbox.command("logs"));
  defineShell(sandbox.command("shell"));
  defineExec(sandbox.command("exec"));
  defineForward(sandbox.command("forward"));
  defineRestart(sandbox.command("restart"));
  defineRemove(sandbox.command("rm").alias("remove"));
}

function defineList(command: Command): void {
  command
    .description("List a provider's sandboxes that bento created")
    .argument("[provider]", "docker://, k8s://NAMESPACE, fly://APP or e2b://", "docker://")
    .option("-a, --all", "also those that bento did not create")
    .option("-l, --selector <labels>", "KEY=VALUE, KEY!=VALUE, KEY or !KEY, with commas")
    .action(async (provider: string, flags: { all?: boolean; selector?: string }) => {
      const run = invocation(command);
      const sandboxes = await listSandboxes({ ...run.operation, ...flags, provider, cwd: run.dir });
      const none =
        flags.all || flags.selector ? "No sandbox matches." : "bento has created none. --all lists the others.";
      printLines(run, { sandboxes }, () => (sandboxes.length > 0 ? sandboxTable(sandboxes) : [[none]]));
    });
  examples(command, "bento sandbox ls", "bento sandbox ls k8s://agents --selector team=search");
}

function defineExec(command: Command): void {
  command
    .description("Run a command in a sandbox's workspace, and exit with its status")
    .usage("[options] <address> -- <command...>")
    .argument("<address>", "the sandbox")
    .argument("<command...>", "the program and its arguments")
    .option("-i, --stdin", "pass standard input on")
    .option("-t, --tty", "run it on a terminal, which passes standard input on too")
    .action(async (address: string, program: string[], flags: { stdin?: boolean; tty?: boolean }) => {
      const run = invocation(command);
      if (flags.tty) return execOnTerminal(run, address, program);
      const request = { ...run.operation, address, command: program, stdin: flags.stdin ? process.stdin : undefined };
      if (!run.json) {
        const streams = { stdout: harmless(process.stdout), stderr: harmless(process.stderr) };
        process.exitCode = await execInSandbox({ ...request, ...streams });
        return;
      }
      const [stdout, stderr] = [new PassThrough(), new PassThrough()];
      const output = Promise.all([text(stdout), text(stderr)]);
      const exitCode = await execInSandbox({ ...request, stdout, stderr });
      stdout.end();
      stderr.end();
      const [out, err] = await output;
      run.print({ exitCode, stdout: out, stderr: err }, String);
      process.exitCode = exitCode;
    });
  examples(
    command,
    "bento sandbox exec docker://one -- git status",
    "bento sandbox exec -i docker://one -- sh < script.sh",
  );
}

/** A pipe or file gets the bytes as they are. A terminal gets no control sequences. */
function harmless(stream: NodeJS.WriteStream): Writable {
  if (!stream.isTTY) return stream;
  const decoder = new StringDecoder();
  return new Writable({ write: (chunk, _encoding, done) => void stream.write(printable(decoder.write(chunk)), done) });
}

function defineRemove(command: Command): void {
  command
    .description("Delete sandboxes, with their files")
    .argument("<address...>", "the sandboxes")
    .option("-f, --force", "also one that bento did not create")
    .action(async (addresses: string[], { force }: { force?: boolean }) => {
      const run = invocation(command);
      const sandboxes = await Promise.all(
        addresses.map(async (address) => {
          try {
            await removeSandbox({ ...run.operation, address, force });
            return { address, removed: true };
          } catch (error) {
            if (addresses.length === 1) throw error;
            return { address, removed: false, error: failureOf(error) };
          }
        }),
      );
      printLines(run, { sandboxes }, () =>
        sandboxes.flatMap(({ address, error }) => (error ? describeFailure(address, error) : [[`Removed ${address}`]])),
      );
      exitWithFirstFailure(sandboxes);
    });
  examples(command, "bento sandbox rm docker://one docker://two");
}
