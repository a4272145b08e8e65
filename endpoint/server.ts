// The engine's side of a migration. See endpoint/protocol.ts.
import { createInterface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import { BentoError, toBentoError } from "../core/errors.ts";
import { checkRemote } from "../core/oci/login.ts";
import type { Progress } from "../core/operation.ts";
import { lacks, pack } from "./handlers/bundle.ts";
import { hello } from "./handlers/hello.ts";
import { finish, freeze, release, renew } from "./handlers/processes.ts";
import { remove } from "./handlers/remove.ts";
import { run } from "./handlers/run.ts";
import { capture, compare, resolve, send } from "./handlers/source.ts";
import { launch, openCheckpoint, receive, revert } from "./handlers/target.ts";
import {
  type Context,
  type Message,
  type Method,
  PROTOCOL_VERSION,
  type Replies,
  type Request,
  type Requests,
} from "./protocol.ts";
import { type OwnSide, ownSideOf } from "./side.ts";

const PROGRESS_INTERVAL_MS = 100;
/** A route that cannot work should be reported in seconds. */
const IMPATIENT = { BENTO_REGISTRY_RETRIES: "2", BENTO_REGISTRY_TIMEOUT: "10" };

/** A handler whose reply has no fields returns nothing. */
type Outcome<Name extends Method> =
  Replies[Name] extends Record<string, never> ? Promise<void> : Promise<Replies[Name]>;

const handlers: { [Name in Method]: (side: OwnSide, params: Requests[Name]) => Outcome<Name> } = {
  hello,
  checkRoute: (side, { repository, access }) =>
    checkRemote(repository, { ...side, env: { ...IMPATIENT, ...side.env }, access }),
  freeze,
  renew,
  capture,
  resolve,
  send,
  lacks,
  pack,
  receive,
  open: openCheckpoint,
  launch,
  compare,
  revert,
  remove,
  release,
  finish,
  run,
};

export interface ServeOptions {
  input: Readable;
  output: Writable;
  /** One process answers many requests. The end of its input means that the controller has gone: work stops, and what is frozen thaws. */
  persistent: boolean;
  signal: AbortSignal | undefined;
}

export async function serve({ input, output, persistent, signal }: ServeOptions): Promise<void> {
  const gone = new AbortController();
  const stop = AbortSignal.any([gone.signal, ...(signal ? [signal] : [])]);
  output.on("error", () => gone.abort());
  const running: Promise<void>[] = [];
  let changed: Context | undefined;
  for await (const line of createInterface({ input, signal: stop })) {
    const request: Request = JSON.parse(line);
    if (["freeze", "capture", "send", "pack", "lacks", "open"].includes(request.method)) changed = request.context;
    running.push(answer(request, output, stop));
  }
  if (persistent) gone.abort();
  await Promise.all(running);
  if (persistent && changed) await finish(await ownSideOf(changed, {}));
}

async function answer<Name extends Method>(
  request: Request<Name>,
  output: Writable,
  signal: AbortSignal,
): Promise<void> {
  const say = (message: Partial<Message>): void => {
    output.write(`${JSON.stringify({ bento: PROTOCOL_VERSION, id: request.id, ...message })}\n`);
  };
  let reportedAt = performance.now();
  const onProgress = ({ phase, doneBytes, totalBytes }: Progress): void => {
    if (performance.now() - reportedAt < PROGRESS_INTERVAL_MS) return;
    reportedAt = performance.now();
    say({
      progress: {
        phase,
        doneBytes: doneBytes && Math.round(doneBytes),
        totalBytes: totalBytes && Math.round(totalBytes),
      },
    });
  };
  try {
    if (request.bento !== PROTOCOL_VERSION || !Object.hasOwn(handlers, request.method)) {
      throw new BentoError("USAGE", "This engine and the controller are different versions of bento");
    }
    const side = await ownSideOf(request.context, { signal, onProgress, onNote: (note) => say({ note }) });
    say({ result: (await handlers[request.method](side, request.params)) ?? {} });
  } catch (error) {
    const { code, message, hint } = toBentoError(error);
    say({ error: { code, message, hint } });
  }
}
