import { InvalidArgumentError } from "commander";
import type { Port } from "../../providers/provider.ts";

/** Parses `[[HOST:]LOCAL:]REMOTE`, which may be repeated. A local port of 0 is any free one. */
export function portList(text: string, earlier: Port[] = []): Port[] {
  const [, host, local, remote] = /^(?:(?:(\[[\da-fA-F:]+\]|[\w.-]+):)?(\d{1,5}):)?(\d{1,5})$/.exec(text) ?? [];
  const [hostPort, port] = [Number(local ?? remote), Number(remote)];
  if (!(port >= 1 && port <= 65535 && hostPort <= 65535)) {
    throw new InvalidArgumentError("It must be PORT, LOCAL:REMOTE or HOST:LOCAL:REMOTE, such as 8080:3000.");
  }
  return [...earlier, { ...(host && { host: host.replace(/^\[|\]$/g, "") }), hostPort, port }];
}
