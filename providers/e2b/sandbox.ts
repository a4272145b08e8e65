import { SandboxNotFoundError, Sandbox as SdkSandbox, type SandboxInfo as SdkSandboxInfo } from "e2b";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { labelsOf, metadataKeys } from "../cloud/metadata.ts";
import type { Sandbox, SandboxInfo } from "../provider.ts";
import { type Connection, isHosted } from "./connection.ts";
import { callE2b, missingRoutes } from "./errors.ts";
import { runCommand } from "./exec.ts";
import { downloadFile, uploadFile } from "./files.ts";
import { spawnText } from "./stream.ts";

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

/** How long a resumed sandbox runs: as its creator chose, else as many whole hours as it ran before, else one. */
function lifetimeMs({ metadata, startedAt, endAt }: SdkSandboxInfo): number {
  const hours = Math.max(1, Math.floor((endAt.getTime() - startedAt.getTime()) / 3_600_000));
  return 1000 * (Number(metadata[metadataKeys.timeout]) || hours * DEFAULT_LIFETIME_SECONDS);
}

/** `connected` is the client that has just created or resumed the sandbox. Else one is opened at the first use. */
export function e2bSandbox(connection: Connection, found: SdkSandboxInfo, connected?: SdkSandbox): Sandbox {
  const { sandboxId } = found;
  const address = `e2b://${infoOf(found).name}`;
  let known = found;
  let isPaused = found.state !== "running";
  let client = connected;
  let connectedAt = 0;
  const timeLeftMs = (): number => known.endAt.getTime() - Date.now();

  /**
   * Connecting is also E2B's way to lengthen a sandbox's time without ever shortening it. E2B cuts the request down to
   * what the plan allows and does not say so, so the deadline is read back.
   */
  async function connect(timeoutMs: number, { signal }: Operation): Promise<SdkSandbox> {
    const options = { ...connection, signal };
    connectedAt = Date.now();
    client = await SdkSandbox.connect(sandboxId, { ...options, timeoutMs }).catch(async (error: unknown) => {
      // The SDK takes any 404 for a missing sandbox.
      if (!(error instanceof SandboxNotFoundError)) throw error;
      await SdkSandbox.getInfo(sandboxId, options);
      throw isHosted(connection) ? error : missingRoutes(`E2B could not connect to ${address}`, error);
    });
    known = await SdkSandbox.getInfo(sandboxId, options);
    return client;
  }

  async function liveClient(operation: Operation): Promise<SdkSandbox> {
    if (client && (timeLeftMs() > RESERVE_MS / 2 || Date.now() - connectedAt < CHECK_EVERY_MS / 2)) return client;
    // Past its deadline it has paused itself, and this resumes it.
    return connect(timeLeftMs() > 0 ? RESERVE_MS : lifetimeMs(known), operation);
  }

  /** E2B's only stop that keeps the files is a pause. With `kill`, the processes are not kept. */
  async function pause(operation: Operation & { readonly kill?: boolean }): Promise<void> {
    const options = { ...connection, signal: operation.signal, keepMemory: operation.kill ? false : undefined };
    await callE2b(`pause ${address}`, operation, () => SdkSandbox.pause(sandboxId, options));
    isPaused = true;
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
    get info() {
      return infoOf(known);
    },
    exec: (command, options) =>
      use(`run a command in ${address}`, options, (current) => runCommand(current, command, options)),
    async spawnText(command, operation) {
      const child = await use(`run a command in ${address}`, operation, (current) =>
        spawnText(current, command, operation),
      );
      // For as long as the stream lasts, so does the top-up.
      const ended = use(`stay connected to ${address}`, operation, child.wait);
      ended.catch(() => {});
      return { ...child, wait: () => ended };
    },
    publishedAt: (port) => `https://${port}-${sandboxId}.${client?.sandboxDomain ?? connection.domain}`,
    upload: (localFile, sandboxFile, operation) =>
      use(`write ${sandboxFile} in ${address}`, operation, (current) =>
        uploadFile(current, localFile, sandboxFile, operation),
      ),
    download: (sandboxFile, localFile, operation) =>
      use(`read ${sandboxFile} in ${address}`, operation, (current) =>
        downloadFile(current, sandboxFile, localFile, operation),
      ),

    async extend(operation) {
      await callE2b(`ask for more time for ${address}`, operation, () => connect(RESERVE_MS, operation));
      const keepsFiles = known.lifecycle?.onTimeout === "pause";
      if (!keepsFiles && known.metadata[metadataKeys.creation] === undefined) {
        operation.onNote?.(`${address} is set to be deleted, with its files, when its time is up.`);
      }
      return { deadline: known.endAt, keepsFiles };
    },

    async start(operation) {
      const resumed = await callE2b(`resume ${address}`, operation, () => connect(lifetimeMs(found), operation));
      if (known.lifecycle?.onTimeout !== "pause") {
        operation.onNote?.(
          `Resumed ${address}. Unless it is paused again, E2B deletes it at ${known.endAt.toISOString()}.`,
        );
      }
      return e2bSandbox(connection, known, resumed);
    },
    stop: pause,
    putBack: pause,

    async destroy(operation) {
      const options = { ...connection, signal: operation.signal };
      await callE2b(`delete ${address}`, operation, () => SdkSandbox.kill(sandboxId, options));
    },
  };
}
