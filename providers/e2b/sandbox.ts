import { Sandbox as SdkSandbox, type SandboxInfo as SdkSandboxInfo } from "e2b";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { labelsOf, metadataKeys } from "../cloud/metadata.ts";
import type { Sandbox, SandboxInfo } from "../provider.ts";
import type { Connection } from "./connection.ts";
import { callE2b } from "./errors.ts";
import { runCommand } from "./exec.ts";
import { downloadFile, uploadFile } from "./files.ts";

/** While bento works in a sandbox, it tops its time up to this whenever half is gone. It never shortens it. */
export const RESERVE_MS = 10 * 60_000;
const CHECK_EVERY_MS = 60_000;
/** The longest run that every plan allows. */
export const DEFAULT_LIFETIME_SECONDS = 3600;

export function infoOf({ sandboxId, templateId, name, metadata, state, endAt }: SdkSandboxInfo): SandboxInfo {
  return {
    name: metadata[metadataKeys.name] ?? sandboxId,
    state: state === "running" ? "running" : "stopped",
    labels: labelsOf(metadata),
    image: name ?? templateId,
    workspace: metadata[metadataKeys.workspace],
    deadline: state === "running" ? endAt : undefined,
  };
}

/** `connected` is the client that has just created or resumed the sandbox. Else one is opened at the first use. */
export function e2bSandbox(connection: Connection, found: SdkSandboxInfo, connected?: SdkSandbox): Sandbox {
  const info = infoOf(found);
  const { sandboxId } = found;
  const address = `e2b://${info.name}`;
  let isPaused = info.state === "stopped";
  let client = connected;
  let endsAt = found.endAt.getTime();

  /** Connecting is also E2B's way to lengthen a sandbox's time without ever shortening it. */
  async function liveClient({ signal }: Operation): Promise<SdkSandbox> {
    if (client && endsAt - Date.now() > RESERVE_MS / 2) return client;
    client = await SdkSandbox.connect(sandboxId, { ...connection, timeoutMs: RESERVE_MS, signal });
    endsAt = Math.max(endsAt, Date.now() + RESERVE_MS);
    return client;
  }

  async function use<T>(doing: string, operation: Operation, work: (client: SdkSandbox) => Promise<T>): Promise<T> {
    // Connecting would resume it, and so start its workload and its bill.
    if (isPaused) throw new BentoError("PROVIDER", `Could not ${doing}: the sandbox is paused`);
    const current = await callE2b(doing, operation, () => liveClient(operation));
    const timer = setInterval(() => liveClient(operation).catch(() => {}), CHECK_EVERY_MS);
    try {
      return await callE2b(doing, operation, () => work(current));
    } finally {
      clearInterval(timer);
    }
  }

  return {
    info,
    exec: (command, options) =>
      use(`run a command in ${address}`, options, (current) => runCommand(current, command, options)),
    upload: (localFile, sandboxFile, operation) =>
      use(`write ${sandboxFile} in ${address}`, operation, (current) =>
        uploadFile(current, localFile, sandboxFile, operation),
      ),
    download: (sandboxFile, localFile, operation) =>
      use(`read ${sandboxFile} in ${address}`, operation, (current) =>
        downloadFile(current, sandboxFile, localFile, operation),
      ),

    async start(operation) {
      const options = { ...connection, signal: operation.signal };
      const timeoutMs = DEFAULT_LIFETIME_SECONDS * 1000;
      const doing = `resume ${address}`;
      const resumed = await callE2b(doing, operation, () => SdkSandbox.connect(sandboxId, { ...options, timeoutMs }));
      const current = await callE2b(doing, operation, () => SdkSandbox.getInfo(sandboxId, options));
      if (current.lifecycle?.onTimeout !== "pause") {
        operation.onNote?.(`Resumed ${address}. Unless it is paused again, E2B deletes it in an hour.`);
      }
      return e2bSandbox(connection, current, resumed);
    },

    /** E2B's only stop that keeps the files is a pause. With `kill`, the processes are not kept. */
    async stop(operation) {
      const options = { ...connection, signal: operation.signal, keepMemory: operation.kill ? false : undefined };
      await callE2b(`pause ${address}`, operation, () => SdkSandbox.pause(sandboxId, options));
      isPaused = true;
    },

    async destroy(operation) {
      const options = { ...connection, signal: operation.signal };
      await callE2b(`delete ${address}`, operation, () => SdkSandbox.kill(sandboxId, options));
    },
  };
}
