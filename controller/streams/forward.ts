import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { splice } from "../../core/channels.ts";
import { BentoError, messageOf, withBentoErrors } from "../../core/errors.ts";
import type { Port } from "../../providers/provider.ts";
import type { SandboxOptions } from "../fleet/running-sandbox.ts";
import { type Connection, type Followed, following, openChannel } from "./connection.ts";

export interface ForwardOptions extends SandboxOptions {
  ports: readonly Port[];
  /** Called once, when connections can be made. */
  onListening(ports: Required<Port>[]): void;
}

/** Carries connections to ports of the sandbox's loopback until `signal` aborts, wherever migrations take it. */
export function forwardPorts(options: ForwardOptions): Promise<Followed<never>> {
  return withBentoErrors(async () => {
    let current: Connection | undefined;
    /** Connections that came while the workload was between two sandboxes. */
    const waiting = new Map<Socket, number>();
    const carry = (socket: Socket, port: number): void => {
      // A frozen server would accept the connection, and then be ended.
      if (!current || current.isLost || current.report.movingTo) return void waiting.set(socket, port);
      const { label, channels } = current;
      const onError = (message: string): void => options.onNote?.(`${label}: ${message}`);
      splice(
        socket,
        openChannel(channels, { kind: "connect", port }, ({ error }) => error && onError(error.message)),
      );
    };
    const retry = setInterval(() => {
      const sockets = [...waiting];
      waiting.clear();
      for (const [socket, port] of sockets) if (!socket.destroyed) carry(socket, port);
    }, 50);

    const servers: Server[] = [];
    try {
      const bound: Required<Port>[] = [];
      for (const { host = "127.0.0.1", hostPort = 0, port } of options.ports) {
        const settings = { allowHalfOpen: true, noDelay: true, pauseOnConnect: true };
        const server = createServer(settings, (socket) =>
          carry(
            socket.on("error", () => {}),
            port,
          ),
        );
        servers.push(server);
        await once(server.listen(hostPort, host), "listening").catch((cause) => {
          throw new BentoError("USAGE", `Cannot listen on ${host}:${hostPort}: ${messageOf(cause)}`, {
            hint: `Choose another local port, or 0:${port} for any free one.`,
          });
        });
        bound.push({ host, hostPort: (server.address() as AddressInfo).port, port });
      }
      return await following<never>(options, async (connection) => {
        if (!current) options.onListening(bound);
        current = connection;
        await connection.channels.closed;
        return undefined;
      });
    } finally {
      clearInterval(retry);
      for (const socket of waiting.keys()) socket.destroy();
      for (const server of servers) server.close();
    }
  });
}
