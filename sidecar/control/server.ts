import type { Socket } from "node:net";
import * as z from "zod/mini";
import { BentoError, toBentoError } from "../../core/errors.ts";
import { parseJson } from "../../core/oci/spec.ts";
import type { Env, Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { keepListening } from "./listen.ts";
import { type Methods, PROTOCOL_VERSION, type Reply, readLine } from "./protocol.ts";

const MAX_REQUEST_LENGTH = 1024 * 1024;

export type Handlers = {
  [Name in keyof Methods]: (
    request: Parameters<Methods[Name]>[0],
    operation: Operation,
  ) => ReturnType<Methods[Name]> | Promise<ReturnType<Methods[Name]>>;
};

const text = z.optional(z.string());
const flag = z.optional(z.boolean());
const nothing = z.object({});
const schemas: { [Name in keyof Methods]: z.ZodMiniType<Parameters<Methods[Name]>[0]> } = {
  save: z.object({
    message: text,
    tag: text,
    unattended: flag,
    skipSecretScan: flag,
    skipHooks: flag,
    only: z.optional(z.array(z.string())),
    system: z.optional(z.object({ image: text, command: z.optional(z.array(z.string())) })),
    push: flag,
    frozen: flag,
  }),
  status: nothing,
  freeze: z.object({ leaseMs: z.number().check(z.gte(0), z.lt(2 ** 31)) }),
  thaw: nothing,
  retire: z.object({ endWorkload: flag }),
  restart: z.object({ command: z.optional(z.array(z.string())), tty: flag }),
  stop: nothing,
  deadline: z.object({ at: z.number() }),
};
const requestSchema = z.object({ version: z.number(), method: z.string(), params: z.optional(z.unknown()) });

/** Serves the control socket of the workspace whose real path is `dir`. Replies in flight outlive `close`. */
export async function serveControl(dir: string, env: Env, handlers: Handlers): Promise<{ close(): void }> {
  if (await connectSidecar(dir, env)) {
    throw new BentoError("CONFLICT", `A sidecar or watch already runs in ${dir}`, {
      hint: "`bento status` shows it, and `bento workload stop` ends it.",
    });
  }
  return keepListening(dir, env, "control", (socket) => void answer(socket, handlers));
}

async function answer(socket: Socket, handlers: Handlers): Promise<void> {
  const hungUp = new AbortController();
  socket.on("close", () => hungUp.abort());
  // Only a request in flight may keep the process alive.
  const line = await readLine(socket.unref(), MAX_REQUEST_LENGTH);
  if (line === undefined) return void socket.destroy();
  socket.ref();
  const notes: string[] = [];
  const reply: Reply = await dispatch(line, handlers, {
    signal: hungUp.signal,
    onNote: (note) => notes.push(note),
  }).then(
    (result) => ({ result }),
    (cause) => {
      const { code, message, hint } = toBentoError(cause);
      return { error: { code, message, hint } };
    },
  );
  socket.end(`${JSON.stringify({ ...reply, notes })}\n`, () => socket.destroy());
}

async function dispatch(line: string, handlers: Handlers, operation: Operation): Promise<unknown> {
  const { version, method, params = {} } = parseJson(line, requestSchema, "The request");
  if (version !== PROTOCOL_VERSION || !Object.hasOwn(schemas, method)) {
    throw new BentoError("USAGE", `This sidecar has no method "${method}" in protocol version ${version}`, {
      hint: "Use the same version of bento as the sidecar does.",
    });
  }
  const call = <Name extends keyof Methods>(name: Name): unknown =>
    handlers[name](parseJson(JSON.stringify(params), schemas[name], `The request to ${name}`), operation);
  return call(method as keyof Methods);
}
