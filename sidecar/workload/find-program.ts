import { accessSync, constants, statSync } from "node:fs";
import { isAbsolute, resolve } from "node:path";
import { BentoError, errno, messageOf } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";

export function cannotRun(program: string, cause: unknown): BentoError {
  const reason = errno(cause) === "ENOENT" ? "no such command" : messageOf(cause);
  return new BentoError("USAGE", `Cannot run ${JSON.stringify(program)}: ${reason}`, { cause });
}

/** Throws if it is certain that `program` cannot be started. Without `cwd`, a relative path is not judged. */
export function requireProgram(program: string, env: Env, cwd?: string): void {
  const paths = program.includes("/") ? [program] : env.PATH?.split(":").map((dir) => `${dir || "."}/${program}`);
  if (process.platform === "win32" || !paths || (!cwd && !paths.every((path) => isAbsolute(path)))) return;
  const problems = paths.map((path) => problemWith(resolve(cwd ?? "/", path)));
  if (problems.includes(undefined)) return;
  throw cannotRun(program, problems.find((problem) => errno(problem) !== "ENOENT") ?? problems[0]);
}

function problemWith(path: string): unknown {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile() ? undefined : new Error("it is not a file");
  } catch (error) {
    return error;
  }
}
