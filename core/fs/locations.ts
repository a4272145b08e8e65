import { homedir } from "node:os";
import { join, posix, resolve, win32 } from "node:path";
import { BentoError } from "../errors.ts";
import type { Env } from "../operation.ts";

export function homeDir(env: Env, platform: NodeJS.Platform = process.platform): string {
  return (platform === "win32" ? env.USERPROFILE || env.HOME : env.HOME) || homedir();
}

/** Where this user's store, keys and approvals live. It is Go bento's place, so the two share a store. */
export function dataDir(env: Env, platform: NodeJS.Platform = process.platform): string {
  if (platform === "win32") {
    return win32.join(env.LOCALAPPDATA || win32.join(homeDir(env, platform), "AppData", "Local"), "bento");
  }
  if (platform !== "linux") return posix.join(homeDir(env, platform), ".bento");
  return posix.join(env.XDG_DATA_HOME || posix.join(homeDir(env, platform), ".local", "share"), "bento");
}

/** The store of a workspace that names none. */
function defaultStoreDir(env: Env): string {
  return env.BENTO_STORE ? resolve(expandHome(env.BENTO_STORE, env)) : join(dataDir(env), "store");
}

/** The store of the workspace in `dir`: `BENTO_STORE`, else `store` in bento.yaml, else the default. */
export function storeDir(settings: { store?: string | undefined } | undefined, dir: string, env: Env): string {
  if (env.BENTO_STORE || !settings?.store) return defaultStoreDir(env);
  return resolve(dir, expandHome(expandVariables(settings.store, env), env));
}

export function keysDir(env: Env): string {
  return env.BENTO_KEYS_DIR ? resolve(expandHome(env.BENTO_KEYS_DIR, env)) : join(dataDir(env), "keys");
}

/** Replaces a leading `~` by the home directory. */
export function expandHome(path: string, env: Env): string {
  return /^~($|[/\\])/.test(path) ? join(homeDir(env), path.slice(1)) : path;
}

function expandVariables(path: string, env: Env): string {
  return path.replace(/\$(\w+)|\$\{(\w+)\}|%([A-Za-z_]\w+)%/g, (_match, bare, braced, windows) => {
    const name: string = bare ?? braced ?? windows;
    const value = env[name];
    if (value) return value;
    // Expanding to nothing would quietly start an empty history somewhere else.
    throw new BentoError("CONFIG", `bento.yaml: store uses the variable ${name}, which is not set`, {
      hint: `Set ${name}, or change "store".`,
    });
  });
}
