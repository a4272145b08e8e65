// The registry login that came with a launch. It is a file, so that other commands in the sandbox can use it too.
import { rmSync } from "node:fs";
import { writeFileAtomic } from "../../core/fs/atomic.ts";
import { HANDED_LOGIN_VARIABLE } from "../../core/oci/registry/credentials.ts";
import type { Env } from "../../core/operation.ts";
import { handedLoginFile, readLaunchRecord } from "./launch-record.ts";

/** Replaces the login of an earlier launch, and gives an environment in which the registry client finds it. */
export function keepHandedLogin(dir: string, env: Env, dockerConfig: string | undefined): Env {
  const file = handedLoginFile(dir, env);
  if (dockerConfig === undefined) rmSync(file, { force: true });
  else writeFileAtomic(file, dockerConfig, { mode: 0o600, durable: false });
  return { ...env, [HANDED_LOGIN_VARIABLE]: file };
}

/** An environment in which the registry client finds that login, if there is one. */
export function withHandedLogin(dir: string, env: Env): Env {
  if (readLaunchRecord(dir, env)?.launch.dockerConfig === undefined) return env;
  return { ...env, [HANDED_LOGIN_VARIABLE]: handedLoginFile(dir, env) };
}
