// The parts of a devcontainer.json that need the sandbox itself.
import { BentoError } from "../../core/errors.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import type { ResolvedEnv } from "../../core/secrets/env/resolve.ts";
import { quote } from "../../core/shell-words.ts";
import type { ConnectedSide } from "../side.ts";
import type { Devcontainer } from "./load.ts";
import { expand, type Scope } from "./variables.ts";

const MAX_OUTPUT_LENGTH = 2000;

export interface ContainerSetUp {
  /** For the workload. */
  env: Record<string, string>;
  /** Runs the lifecycle commands, if there are any. The files must be in place, and the workload not yet started. */
  run?(workloadEnv: Readonly<Record<string, string>>, operation: Operation): Promise<void>;
}

/** Adds the names that the set-up will give, for the check that none of the source's is missing. */
export function withContainerVariables(given: ResolvedEnv, container: Devcontainer | undefined): ResolvedEnv {
  if (!container) return given;
  const unexpanded = [...new Map([...container.containerEnv, ...container.remoteEnv])];
  const values = Object.fromEntries(unexpanded.flatMap(([name, value]) => (value === null ? [] : [[name, value]])));
  return { ...given, values: { ...values, ...given.values } };
}

export async function prepareSetUp(
  container: Devcontainer,
  side: ConnectedSide,
  isNew: boolean,
  operation: Operation,
): Promise<ContainerSetUp> {
  const base = { ...container.scope, containerFolder: side.hello.dir };
  const imageEnv = await referredVariables(container, side, operation);
  const env: Record<string, string> = {};
  for (const [name, value] of container.containerEnv) env[name] = expand(value, { ...base, containerEnv: imageEnv });
  const scope = { ...base, containerEnv: { ...imageEnv, ...env } };
  for (const [name, value] of container.remoteEnv) {
    if (value === null) delete env[name];
    else env[name] = expand(value, scope);
  }
  const steps = container.steps.filter(({ name }) => isNew || name === "postStartCommand");
  if (steps.length === 0) return { env };
  return {
    env,
    async run(workloadEnv, now) {
      for (const { name, scripts } of steps) {
        now.onProgress?.({ phase: `run ${name} in ${side.label}` });
        await Promise.all(scripts.map((script) => runScript(side, name, script, scope, workloadEnv, now)));
      }
    },
  };
}

/** The values that the sandbox has for the variables that the file refers to, such as PATH. */
async function referredVariables(
  container: Devcontainer,
  { sandbox }: ConnectedSide,
  operation: Operation,
): Promise<Record<string, string>> {
  const text = JSON.stringify([container.containerEnv, container.remoteEnv, container.steps]);
  const names = [...new Set(Array.from(text.matchAll(/\$\{containerEnv:([A-Za-z_]\w*)/g), ([, name = ""]) => name))];
  if (names.length === 0) return {};
  const script = names.map((name) => `printf '%s\\0' "\${${name}+=}$${name}"`).join("\n");
  const values = (await sandbox.exec(["/bin/sh", "-c", script], operationOf(operation))).stdout.split("\0");
  return Object.fromEntries(names.flatMap((name, at) => (values[at] ? [[name, values[at].slice(1)]] : [])));
}

async function runScript(
  { sandbox, hello, label }: ConnectedSide,
  name: string,
  script: string,
  scope: Scope,
  env: Readonly<Record<string, string>>,
  operation: Operation,
): Promise<void> {
  // On standard input, because the variables may be secret. Output goes to a file, so that a server which the command
  // leaves running does not hold the connection open.
  const stdin = [
    `cd ${quote(hello.dir)} && log=$(mktemp) || exit 126`,
    "(",
    ...Object.entries(env).map(([key, value]) => `export ${key}=${quote(value)}`),
    `exec /bin/sh -c ${quote(expand(script, scope))}`,
    `) </dev/null >"$log" 2>&1`,
    `status=$?; tail -c ${MAX_OUTPUT_LENGTH} "$log"; rm -f "$log"; exit $status`,
  ].join("\n");
  const { exitCode, stdout, stderr } = await sandbox.exec(["/bin/sh", "-s"], { ...operationOf(operation), stdin });
  if (exitCode === 0) return;
  const output = (stdout + stderr).trim().slice(-MAX_OUTPUT_LENGTH);
  throw new BentoError("HOOK", `${name} exited with ${exitCode} in ${label}${output && `:\n${output}`}`, {
    hint: "Correct it in devcontainer.json.",
  });
}
