import { randomUUID } from "node:crypto";
import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { type ExecOptions, type ExecResult, MAX_OUTPUT_BYTES } from "../provider.ts";
import { type FlyApi, statusOf } from "./api.ts";
import { MAKE_PAD, mask, padLength, throughArguments, unmasking } from "./input.ts";
import { AWAIT_JOB, JOBS_DIR, KILL_JOB, READ_PAGE, START_JOB } from "./job-scripts.ts";
import { addressOf, type Machine } from "./machine.ts";

/** Fly documents no limit for an exec, but has been seen to end one after 30 seconds. */
const REQUEST_SECONDS = 30;
const WAIT_SECONDS = 20;
const PROBE_SECONDS = 10;
/** Exec is not documented to pass on the Machine's environment. These are the variables that the engine relies on. */
const PASSED_ON = /^(HOME|BENTO_(GRACE|RUNTIME_DIR|STORE))$/;

const replySchema = z.object({
  exit_code: z.nullish(z.number()),
  exit_signal: z.nullish(z.number()),
  stdout: z.nullish(z.string()),
  stderr: z.nullish(z.string()),
});

type Script = readonly [script: string, ...args: string[]];

/** Whether exec delivers `stdin`, by API and Machine. */
const probed = new WeakMap<FlyApi, Map<string, boolean>>();

async function takesStdin(api: FlyApi, machine: Machine, { signal }: Operation): Promise<boolean> {
  const known = probed.get(api) ?? new Map<string, boolean>();
  probed.set(api, known);
  if (!known.has(machine.id)) {
    const stdin = randomUUID();
    const echo = await sendExec(api, machine, [`head -c ${stdin.length}`], { stdin, signal, seconds: PROBE_SECONDS })
      // Input that is dropped may also never end.
      .catch((error: unknown) => (statusOf(error) === 408 ? "" : Promise.reject(error)));
    known.set(machine.id, echo === stdin);
  }
  return known.get(machine.id) === true;
}

/** Runs a script in one request. Where Fly drops input, it goes in the command line: it must then be ASCII and no secret. */
export async function runScript(
  api: FlyApi,
  machine: Machine,
  [script, ...args]: Script,
  { stdin, signal }: ExecOptions,
): Promise<string> {
  if (!stdin || (await takesStdin(api, machine, { signal }))) {
    return sendExec(api, machine, [script, ...args], { stdin, signal });
  }
  const carried = throughArguments(script, stdin);
  return sendExec(api, machine, [carried.script, ...args], { variables: carried.variables, signal });
}

/** Fly answers 200 for a script that failed, too. */
async function sendExec(
  api: FlyApi,
  machine: Machine,
  [script, ...args]: Script,
  options: ExecOptions & { variables?: string[]; seconds?: number },
): Promise<string> {
  const address = addressOf(api, machine);
  const env = Object.entries(machine.config?.env ?? {}).filter(([name]) => PASSED_ON.test(name));
  // The mark keeps a freeze from stopping the very script that waits for it.
  const prefix = ["env", "BENTO_PROCESS=1", ...env.map(([name, value]) => `${name}=${value}`)];
  const command = [...prefix, ...(options.variables ?? []), "sh", "-c", script, "sh", ...args];
  const doing = `run a command in ${address}`;
  const reply = await api
    .request(
      {
        doing,
        method: "POST",
        path: `machines/${machine.id}/exec`,
        body: { command, stdin: options.stdin || undefined, timeout: options.seconds ?? REQUEST_SECONDS },
        reply: replySchema,
        repeatable: true,
        timeoutMs: 2 * REQUEST_SECONDS * 1000,
      },
      options,
    )
    .catch((cause: unknown) => {
      if (statusOf(cause) !== 412) throw cause;
      throw new BentoError("PROVIDER", `Fly could not ${doing}: the Machine is not running`, { cause });
    });
  const status = reply.exit_code || reply.exit_signal;
  if (!status) return reply.stdout ?? "";
  const reason = reply.stderr?.trim() || reply.stdout?.trim() || "no message";
  throw new BentoError("PROVIDER", `A command failed in ${address} with status ${status}: ${reason}`);
}

/** Runs a command to its end, however long that takes. */
export async function runJob(
  api: FlyApi,
  machine: Machine,
  command: readonly string[],
  options: ExecOptions,
): Promise<ExecResult> {
  const job = `${JOBS_DIR}/${randomUUID()}`;
  try {
    return await readResult(api, machine, job, await awaitJob(api, machine, job, command, options), options);
  } catch (error) {
    if (options.signal?.aborted) {
      await runScript(api, machine, [KILL_JOB, job], { signal: AbortSignal.timeout(5_000) }).catch(() => {});
    }
    throw error;
  }
}

/** The script that starts a job, and the input for it that keeps `stdin` out of the command line. */
async function prepareStart(
  api: FlyApi,
  machine: Machine,
  job: string,
  { stdin, signal }: ExecOptions,
): Promise<{ script: string; input: string | undefined }> {
  if (!stdin || (await takesStdin(api, machine, { signal }))) return { script: START_JOB, input: stdin };
  const bytes = Buffer.from(stdin);
  const reply = await runScript(api, machine, [MAKE_PAD, job, String(padLength(bytes))], { signal });
  const pad = Buffer.from(reply, "base64");
  if (pad.length !== padLength(bytes)) {
    throw new BentoError("PROVIDER", `Could not send input to ${addressOf(api, machine)}: its answer was cut short`);
  }
  return { script: unmasking(START_JOB, bytes.length), input: mask(bytes, pad) };
}

async function awaitJob(
  api: FlyApi,
  machine: Machine,
  job: string,
  command: readonly string[],
  { stdin, signal }: ExecOptions,
): Promise<string> {
  const { script, input } = await prepareStart(api, machine, job, { stdin, signal });
  let seconds = WAIT_SECONDS;
  let hasStarted = false;
  for (;;) {
    const sentAt = Date.now();
    try {
      const report = hasStarted
        ? await runScript(api, machine, [AWAIT_JOB, job, String(seconds)], { signal })
        : await runScript(api, machine, [script, job, String(seconds), ...command], { stdin: input, signal });
      if (report.trim() !== "running") return report;
      hasStarted = true;
    } catch (error) {
      if (statusOf(error) !== 408 || seconds === 0) throw error;
      // Fly ended the request sooner than it was asked to. The job goes on, and we wait in shorter steps.
      seconds = Math.floor(Math.min(seconds, (Date.now() - sentAt) / 1000) / 2);
    }
  }
}

async function readResult(
  api: FlyApi,
  machine: Machine,
  job: string,
  report: string,
  { signal }: Operation,
): Promise<ExecResult> {
  const address = addressOf(api, machine);
  const lost = new BentoError("PROVIDER", `The result of a command in ${address} was lost`, {
    hint: "The Machine may have restarted, or run out of memory or disk.",
  });
  const header = /^done (\d+) (\d+) (\d+)\n/.exec(report);
  if (!header) throw lost;
  const stdoutBytes = Number(header[2]);
  const totalBytes = stdoutBytes + Number(header[3]);
  if (totalBytes > MAX_OUTPUT_BYTES) {
    throw new BentoError("LIMIT", `A command printed more than ${MAX_OUTPUT_BYTES / 2 ** 20} MiB in ${address}`);
  }
  let output = Buffer.from(report.slice(header[0].length), "base64");
  while (output.length < totalBytes) {
    const page = await runScript(api, machine, [READ_PAGE, job, String(output.length)], { signal });
    if (page.trim() === "") throw lost;
    output = Buffer.concat([output, Buffer.from(page, "base64")]);
  }
  return {
    exitCode: Number(header[1]),
    stdout: output.toString("utf8", 0, stdoutBytes),
    stderr: output.toString("utf8", stdoutBytes, totalBytes),
  };
}
