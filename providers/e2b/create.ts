import { randomUUID } from "node:crypto";
import { Sandbox as SdkSandbox } from "e2b";
import { BentoError, messageOf } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { metadataKeys } from "../cloud/metadata.ts";
import { badOption, secondsOption } from "../cloud/options.ts";
import type { Sandbox, SandboxSpec } from "../provider.ts";
import type { Connection } from "./connection.ts";
import { callE2b, statusOf } from "./errors.ts";
import { runCommand } from "./exec.ts";
import { DEFAULT_TEMPLATE } from "./index.ts";
import { findSdkSandbox, listSdkSandboxes } from "./lookup.ts";
import { DEFAULT_LIFETIME_SECONDS, e2bSandbox, RESERVE_MS } from "./sandbox.ts";

const LIFETIME_SECONDS = { min: RESERVE_MS / 1000, max: 24 * 3600 };

export async function createSandbox(connection: Connection, spec: SandboxSpec, operation: Operation): Promise<Sandbox> {
  const seconds = secondsOption(spec.options, "timeout", LIFETIME_SECONDS) ?? DEFAULT_LIFETIME_SECONDS;
  const onTimeout = spec.options["on-timeout"] ?? "pause";
  if (onTimeout !== "pause" && onTimeout !== "kill") throw badOption("on-timeout", onTimeout, "pause or kill");
  const address = `e2b://${spec.name}`;
  if (await findSdkSandbox(connection, spec.name, operation))
    throw new BentoError("CONFLICT", `${address} already exists`);

  const template = spec.image ?? DEFAULT_TEMPLATE;
  const creation = { [metadataKeys.creation]: randomUUID() };
  const metadata = {
    ...spec.labels,
    ...creation,
    [metadataKeys.name]: spec.name,
    [metadataKeys.timeout]: String(seconds),
    ...(spec.workspace && { [metadataKeys.workspace]: spec.workspace }),
  };
  const doing = `create ${address}`;
  let client: SdkSandbox | undefined;
  try {
    // The request is not aborted: E2B would make the sandbox all the same, and we would not learn its id.
    const created = await callE2b(doing, operation, () =>
      SdkSandbox.create(template, { ...connection, metadata, timeoutMs: seconds * 1000, lifecycle: { onTimeout } }),
    );
    client = created;
    const { workspace } = spec;
    if (workspace) await callE2b(doing, operation, () => makeWorkspace(created, workspace, operation));
    const info = await callE2b(doing, operation, () => created.getInfo({ signal: operation.signal }));
    return e2bSandbox(connection, info, created);
  } catch (error) {
    await removeLeftovers(connection, creation, client).catch((cause: unknown) => {
      operation.onNote?.(`${address} may exist: remove it with \`bento sandbox rm ${address}\` (${messageOf(cause)})`);
    });
    throw statusOf(error) === 404 && /template/i.test(messageOf(error)) ? unknownTemplate(template, error) : error;
  }
}

/** A template's user is not root, and may not be allowed to make the directory. */
async function makeWorkspace(client: SdkSandbox, workspace: string, { signal }: Operation): Promise<void> {
  const asUser = ["sh", "-c", 'mkdir -p "$1" || echo "$(id -u):$(id -g)"', "sh", workspace];
  const owner = (await runCommand(client, asUser, { signal })).stdout.trim();
  if (owner === "") return;
  const asRoot = ["sh", "-c", 'mkdir -p "$1" && chown "$2" "$1"', "sh", workspace, owner];
  const { exitCode, stderr } = await runCommand(client, asRoot, { signal, user: "root" });
  if (exitCode !== 0) throw new BentoError("PROVIDER", `Could not make ${workspace} on E2B: ${stderr.trim()}`);
}

async function removeLeftovers(
  connection: Connection,
  creation: Record<string, string>,
  client: SdkSandbox | undefined,
): Promise<void> {
  for (const { sandboxId } of client ? [client] : await listSdkSandboxes(connection, creation, {})) {
    await callE2b("delete the new sandbox", {}, () => SdkSandbox.kill(sandboxId, connection));
  }
}

function unknownTemplate(template: string, cause: unknown): BentoError {
  return new BentoError("NOT_FOUND", `E2B has no template named ${template}`, {
    hint: "On E2B, --image names a template, not a container image. `e2b template list` shows yours.",
    cause,
  });
}
