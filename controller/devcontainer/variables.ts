import { basename, posix } from "node:path";
import type { Env } from "../../core/operation.ts";

/** `${kind}`, `${kind:NAME}` or `${kind:NAME:default}`. */
const REFERENCE = /\$\{(\w+)(?::([^:}]*)(?::([^}]*))?)?\}/g;

/** What the references in a devcontainer.json stand for. One whose part is absent stays as it is. */
export interface Scope {
  /** Only the variables that the user has approved. */
  localEnv: Env;
  localFolder: string;
  containerEnv?: Env;
  containerFolder?: string;
}

function isLocal(kind: string | undefined): boolean {
  return kind === "localEnv" || kind === "env";
}

/** The names of this machine's variables that a text asks for. */
export function localVariablesIn(text: string): string[] {
  return [...text.matchAll(REFERENCE)].flatMap(([, kind, name]) => (isLocal(kind) && name ? name : []));
}

export function expand(text: string, { localEnv, localFolder, containerEnv, containerFolder }: Scope): string {
  const folders = new Map([
    ["localWorkspaceFolder", localFolder],
    ["localWorkspaceFolderBasename", basename(localFolder)],
    ["containerWorkspaceFolder", containerFolder],
    ["containerWorkspaceFolderBasename", containerFolder && posix.basename(containerFolder)],
  ]);
  return text.replace(REFERENCE, (whole, kind: string, name?: string, fallback: string = "") => {
    if (name === undefined) return folders.get(kind) ?? whole;
    const env = isLocal(kind) ? localEnv : kind === "containerEnv" ? containerEnv : undefined;
    if (!env) return whole;
    return (Object.hasOwn(env, name) ? env[name] : undefined) ?? fallback;
  });
}
