import { execFile } from "node:child_process";
import type { Settings } from "../../config/settings.ts";
import { BentoError, errno, messageOf } from "../../errors.ts";
import { envOf, type Operation } from "../../operation.ts";
import { maskKnownSecrets } from "../scan/scanner.ts";
import { referenceReader, type SourceContext } from "./sources.ts";

/** Long enough to approve a password manager's prompt. */
const TOOL_TIMEOUT_SECONDS = 120;

export interface ResolvedEnv {
  values: Record<string, string>;
  /** The variables that have no value, and why. */
  failures: { name: string; reason: string }[];
}

/** Names end up in shell scripts, so only letters, digits and `_` are accepted. */
export function assertVariableName(name: string): void {
  if (/^[A-Za-z_]\w*$/.test(name) && name !== "__proto__") return;
  throw new BentoError("USAGE", `${JSON.stringify(name)} cannot name a variable`, {
    hint: "Use letters, digits and underscores, and no digit first.",
  });
}

function capture(program: string, args: string[], shell: boolean, dir: string, operation: Operation): Promise<string> {
  const { BENTO_SECRET_KEY: _key, ...env } = envOf(operation);
  const options = { cwd: dir, env, shell, signal: operation.signal, timeout: TOOL_TIMEOUT_SECONDS * 1000 };
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, { ...options, killSignal: "SIGKILL" }, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      const what = shell ? "the command" : program;
      const lastLine = maskKnownSecrets(stderr).trim().split("\n").at(-1)?.slice(0, 300);
      if (errno(error) === "ENOENT") reject(new Error(`${program} is not installed, or not on the PATH`));
      else if (errno(error)) reject(new Error(`${what} failed: ${errno(error)}`));
      else if (error.killed) reject(new Error(`${what} took more than ${TOOL_TIMEOUT_SECONDS} s`));
      else reject(new Error(`${what} exited with ${error.code ?? error.signal}${lastLine ? `: ${lastLine}` : ""}`));
    });
    child.stdin?.end();
  });
}

function sourceContext(dir: string, operation: Operation): Omit<SourceContext, "name"> {
  const answers = new Map<string, Promise<string>>();
  const once = (program: string, args: string[], shell: boolean): Promise<string> => {
    const call = JSON.stringify([program, args]);
    const answer = answers.get(call) ?? capture(program, args, shell, dir, operation);
    answers.set(call, answer);
    return answer;
  };
  return {
    dir,
    env: envOf(operation),
    runShell: (command) => once(command, [], true),
    run(program, args) {
      if (process.platform !== "win32") return once(program, args, false);
      // az and gcloud are batch files on Windows, and need a shell to start.
      if (args.some((arg) => /["%\r\n]/.test(arg))) throw new Error('on Windows a reference cannot hold " or %');
      return once([program, ...args.map((arg) => `"${arg}"`)].join(" "), [], true);
    },
  };
}

/**
 * The values of `env` in bento.yaml. References under `untrusted` are not read.
 * They resolve one after another, so that a tool which asks for a login asks once.
 */
export async function resolveEnv(
  settings: Pick<Settings, "env"> | undefined,
  dir: string,
  operation: Operation,
): Promise<ResolvedEnv> {
  const context = sourceContext(dir, operation);
  const resolved: ResolvedEnv = { values: {}, failures: [] };
  for (const [name, entry] of Object.entries(settings?.env ?? {})) {
    try {
      assertVariableName(name);
      const value = typeof entry === "string" ? entry : await referenceReader(entry)({ ...context, name });
      if (value.includes("\0")) throw new Error("its value holds a NUL byte, which no variable can");
      resolved.values[name] = value;
    } catch (error) {
      operation.signal?.throwIfAborted();
      resolved.failures.push({ name, reason: messageOf(error) });
    }
  }
  return resolved;
}
