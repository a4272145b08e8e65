import { once } from "node:events";
import { chmodSync, existsSync, rmSync } from "node:fs";
import { createServer, type Server, type Socket } from "node:net";
import { BentoError } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";
import { runtimeDir } from "../runtime-dir.ts";
import { type SocketKind, socketPath } from "./protocol.ts";

/** The smallest limit among systems. */
const MAX_SOCKET_PATH_BYTES = 103;
const REBIND_CHECK_MS = 1_000;

/** Listens on a socket of the workspace whose real path is `dir`. Open connections outlive `close`. */
export async function keepListening(
  dir: string,
  env: Env,
  kind: SocketKind,
  onConnection: (socket: Socket) => void,
): Promise<{ close(): void }> {
  const path = socketPath(runtimeDir(env), dir, kind);
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new BentoError("USAGE", `${path} is too long for a socket`, { hint: "Shorten BENTO_RUNTIME_DIR." });
  }
  const isFile = process.platform !== "win32";
  let server: Server | undefined;
  const listen = async (): Promise<void> => {
    server?.close();
    runtimeDir(env);
    if (isFile) rmSync(path, { force: true });
    server = createServer({ allowHalfOpen: true }, onConnection).listen(path);
    await once(server, "listening");
    server.on("error", () => {});
    if (isFile) chmodSync(path, 0o600);
  };
  await listen();
  // A workload may well empty /tmp. If binding fails, the next check tries again.
  const check = setInterval(() => isFile && !existsSync(path) && listen().catch(() => {}), REBIND_CHECK_MS).unref();
  return {
    close() {
      clearInterval(check);
      server?.close();
      server = undefined;
    },
  };
}
