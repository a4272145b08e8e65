import type { Env } from "../core/operation.ts";
import { environmentRecipients } from "../core/secrets/seal/keys.ts";
import { readLaunchRecord } from "./workload/launch-record.ts";

/** The public keys, apart from those in bento.yaml, that this sandbox's sidecar seals for. */
export function sidecarRecipients(dir: string, env: Env): string[] {
  return environmentRecipients({ ...env, ...readLaunchRecord(dir, env)?.launch.sidecarEnv });
}
