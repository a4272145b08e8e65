// The engine's side of a migration. See endpoint/protocol.ts.

import { createInterface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import { BentoError, toBentoError } from "../core/errors.ts";
import { checkRemote } from "../core/oci/login.ts";
import type { Progress } from "../core/operation.ts";
import { describeAgent, findAgent, setUpAgent } from "./handlers/agent.ts";
import { lacks, pack, prepareBundles } from "./handlers/bundle.ts";
import { hello } from "./handlers/hello.ts";
import { receiveHistory, recordHop, sendHistory } from "./handlers/history.ts";
import { confirm, launch, settle, withdraw } from "./handlers/launch.ts";
import { assertLockKept, renewLock } from "./handlers/lock.ts";
import { endEarlyStaging, prefetch, takeShards } from "./handlers/prefetch.ts";
import { ancestry, sourceChanges, targetChanges } from "./handlers/preview.ts";
import { finish, freeze, release, renew } from "./handlers/processes.ts";
import { remove } from "./handlers/remove.ts";
import { run } from "./handlers/run.ts";
import { capture, compare, resolve, send } from "./handlers/source.ts";
import { openCheckpoint, receive, revert } from "./handlers/target.ts";
import { type Context, type Method, PROTOCOL_VERSION, type Request, type Requests } from "./protocol.ts";
import type { Message, Replies } from "./replies.ts";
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
  renewLock,
  freeze,
  renew,
  capture,
  resolve,
  send,
  lacks,
  expectBundle: async (side) => void prepareBundles(side),
  pack,
  prefetch,
  takeShards,
  receive,
  open: openCheckpoint,
  sendHistory,
  receiveHistory,
  recordHop,
  ancestry,
  targetChanges,
  sourceChanges,
  launch,
  settle,
  confirm,
  withdraw,
  compare,
  revert,
  remove,
  release,
  finish,
  describeAgent,
  findAgent,
  setUpAgent,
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
  let unconfirmed: Context | undefined;
  for await (const line of createInterface({ input, signal: stop })) {
    const request: Request = JSON.parse(line);
    if (["freeze", "capture", "send", "pack", "lacks", "open"].includes(request.method)) changed = request.context;
    if (["confirm", "withdraw"].includes(request.method)) unconfirmed = undefined;
    running.push(
      answer(request, output, { signal: stop, persistent }).then((succeeded) => {
        if (succeeded && isProvisional(request)) unconfirmed = request.context;
      }),
    );
  }
  if (persistent) gone.abort();
  await Promise.all(running);
  await endEarlyStaging();
  if (!persistent) return;
  // The source thaws now, so the work must not run here too.
  const launched = unconfirmed && (await ownSideOf(unconfirmed, { persistent }));
  if (launched) await withdraw(launched);
  if (!changed) return;
  const side = await ownSideOf(changed, { persistent });
  // A freeze that another migration has made since is not ours to thaw.
  assertLockKept(side);
  await finish(side);
}

/** Resolves to whether the request succeeded. */
async function answer<Name extends Method>(
  request: Request<Name>,
  output: Writable,
  connection: { signal: AbortSignal; persistent: boolean },
): Promise<boolean> {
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
    const side = await ownSideOf(request.context, { ...connection, onProgress, onNote: (note) => say({ note }) });
    if (request.method !== "hello") assertLockKept(side);
    side.onReady = ({ digest, size, isShard }) => say({ ready: { digest, size, isShard } });
    say({ result: (await handlers[request.method](side, request.params)) ?? {} });
    return true;
  } catch (error) {
    const { code, message, hint } = toBentoError(error);
    say({ error: { code, message, hint } });
    return false;
  }
}

function isProvisional({ method, params }: Request): boolean {
  if (method === "open") return (params as Requests["open"]).start?.provisional === true;
  return method === "launch" && (params as Requests["launch"]).provisional;
}
