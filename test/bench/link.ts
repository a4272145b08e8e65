// bun link.ts FROM TO: a proxy that carries 20 Mbit/s each way, with 40 ms there and back. Each address is a port or a
// socket's path. It does what tc's netem would, which not every kernel has.
import { connect, createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const BYTES_PER_MS = 20e6 / 8 / 1000;
const DELAY_MS = 20;

const until = (time: number) => sleep(Math.max(0, time - performance.now()));

/** One direction, which all connections share. */
function direction() {
  let freeAt = 0;
  return async (from: Socket, to: Socket) => {
    let delivered = Promise.resolve();
    try {
      for await (const chunk of from.iterator({ destroyOnReturn: false })) {
        freeAt = Math.max(freeAt, performance.now()) + chunk.length / BYTES_PER_MS;
        const arrival = freeAt + DELAY_MS;
        delivered = delivered.then(() => until(arrival)).then(() => void to.write(chunk));
        // Reading a little ahead keeps the link full.
        await until(freeAt - DELAY_MS);
      }
      await delivered;
      to.end();
    } catch {
      to.destroy();
    }
  };
}

const address = (text: string) => (/^\d+$/.test(text) ? { port: Number(text), host: "0.0.0.0" } : { path: text });
const [from, to] = process.argv.slice(2).map(address);
const [up, down] = [direction(), direction()];
createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
  const server = connect({ ...to, host: "127.0.0.1", allowHalfOpen: true, noDelay: true });
  for (const socket of [client, server]) socket.on("error", () => {});
  void Promise.all([up(client, server), down(server, client)]);
}).listen(from, () => console.log("listening"));
