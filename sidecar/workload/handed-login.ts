// The registry login that came with a launch. It is a file, so that other commands in the sandbox can use it too.
import { HANDED_LOGIN_VARIABLE } from "../../core/oci/registry/credentials.ts";
import type { Env } from "../../core/operation.ts";
import { handedLoginFile, readLaunchRecord } from "./launch-record.ts";

/** An environment in which the registry client finds that login, if there is one. */
export function withHandedLogin(dir: string, env: Env): Env {
  if (readLaunchRecord(dir, env)?.launch.dockerConfig === undefined) return env;
  return { ...env, [HANDED_LOGIN_VARIABLE]: handedLoginFile(dir, env) };
}
