import { BentoError } from "../errors.ts";
import { envOf, type Operation } from "../operation.ts";
import type { HookName, Settings } from "./schema.ts";

const DEFAULT_HOOK_TIMEOUT_SECONDS = 300;

export interface HookContext {
  dir: string;
  settings: Settings | undefined;
  /** Added to the hook's environment, such as `BENTO_TAG`. */
  variables?: Record<string, string>;
}

/** The command of a hook on one system. A variant for that system wins, and an empty one turns the hook off there. */
export function hookCommand(
  name: HookName,
  settings: Settings | undefined,
  platform: NodeJS.Platform = process.platform,
): string | undefined {
  const hooks = settings?.hooks ?? {};
  const variants: Partial<Record<NodeJS.Platform, string>> = {
    linux: hooks[`${name}.linux`],
    darwin: hooks[`${name}.darwin`] ?? hooks[`${name}.macos`],
    win32: hooks[`${name}.windows`],
  };
  return (variants[platform] ?? hooks[name])?.trim() || undefined;
}

/**
 * Runs a hook, if it is set. Its output becomes notes. A `pre_` hook that fails or is interrupted throws.
 * For a `post_` hook that is a note, because the work before it is done and must be reported.
 */
export async function runHook(name: HookName, context: HookContext, operation: Operation): Promise<void> {
  const { dir, settings, variables } = context;
  const command = hookCommand(name, settings);
  const { BENTO_SECRET_KEY: _key, ...inherited } = envOf(operation);
  // A post_save hook that runs `bento save` would otherwise never end.
  if (!command || (inherited.BENTO_HOOK === name && inherited.BENTO_WORKSPACE === dir)) return;

  const isPost = name.startsWith("post_");
  const { runShell } = await import("./shell.ts");
  const run = (): Promise<string | undefined> =>
    runShell(command, {
      cwd: dir,
      env: { ...inherited, ...variables, BENTO_HOOK: name, BENTO_WORKSPACE: dir },
      timeoutSeconds: settings?.hooks?.timeout || DEFAULT_HOOK_TIMEOUT_SECONDS,
      signal: operation.signal,
      onLine: (line) => operation.onNote?.(`${name}: ${line}`),
    });
  const failure = isPost && operation.signal?.aborted ? "was cancelled" : await run();
  if (!isPost) operation.signal?.throwIfAborted();
  if (!failure) return;
  const message = `The ${name} hook ${failure}: ${command}`;
  if (isPost) return operation.onNote?.(`warning: ${message}`);
  throw new BentoError("HOOK", message, { hint: `Correct or remove hooks.${name} in bento.yaml, then try again.` });
}
