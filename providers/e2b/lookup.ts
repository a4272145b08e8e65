import { SandboxNotFoundError, Sandbox as SdkSandbox, type SandboxInfo as SdkSandboxInfo } from "e2b";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { metadataKeys } from "../cloud/metadata.ts";
import type { Connection } from "./connection.ts";
import { callE2b, statusOf } from "./errors.ts";

const ID = /^[a-z0-9]+$/;

/** The team's running and paused sandboxes that have all of `metadata`. */
export async function listSdkSandboxes(
  connection: Connection,
  metadata: Record<string, string> | undefined,
  operation: Operation,
): Promise<SdkSandboxInfo[]> {
  const pages = SdkSandbox.list({ ...connection, query: { metadata, state: ["running", "paused"] } });
  const sandboxes: SdkSandboxInfo[] = [];
  while (pages.hasNext) {
    sandboxes.push(
      ...(await callE2b("list sandboxes", operation, () => pages.nextItems({ signal: operation.signal }))),
    );
  }
  return sandboxes;
}

/** Finds a sandbox by the name that bento gave it, or else by its id. It is not resumed. */
export async function findSdkSandbox(
  connection: Connection,
  name: string,
  operation: Operation,
): Promise<SdkSandboxInfo | undefined> {
  const named = await listSdkSandboxes(connection, { [metadataKeys.name]: name }, operation);
  if (named.length > 1) {
    throw new BentoError("CONFLICT", `${named.length} E2B sandboxes are named ${name}`, {
      hint: `Name one by its id: ${named.map(({ sandboxId }) => `e2b://${sandboxId}`).join(", ")}.`,
    });
  }
  if (named[0] || !ID.test(name)) return named[0];
  return callE2b(`look up e2b://${name}`, operation, () =>
    SdkSandbox.getInfo(name, { ...connection, signal: operation.signal }).catch((error: unknown) => {
      if (error instanceof SandboxNotFoundError || statusOf(error) === 400) return undefined;
      throw error;
    }),
  );
}
