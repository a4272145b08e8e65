import { setTimeout as sleep } from "node:timers/promises";
import type * as z from "zod/mini";
import { BentoError, toBentoError } from "../../core/errors.ts";
import type { Log } from "../../core/log.ts";
import { parseJson } from "../../core/oci/spec.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import {
  type Context,
  LINE_START,
  type Method,
  PROTOCOL_VERSION,
  type ReadyBlob,
  type Request,
  type Requests,
} from "../../endpoint/protocol.ts";
import { type Message, messageSchema, type Replies, replySchemas } from "../../endpoint/replies.ts";
import { MAX_OUTPUT_BYTES, type Sandbox, type SandboxProcess } from "../../providers/provider.ts";
import { remoteError } from "./remote-error.ts";

const STDERR_TAIL = 2000;
const CLOSE_TIMEOUT_MS = 10_000;

export interface CallOperation extends Operation {
  onReady?: ((blob: ReadyBlob) => void) | undefined;
}

export interface Endpoint {
  /** Sent with every request. */
  readonly context: Context;
  call<Name extends Method>(method: Name, params: Requests[Name], operation: CallOperation): Promise<Replies[Name]>;
  /** Ends the engine's process, which stops its work and thaws what it froze. A later call starts another. */
  close(): Promise<void>;
}

export interface EndpointOptions {
  sandbox: Pick<Sandbox, "exec" | "spawn">;
  engineCommand: readonly string[];
  /** The address, for messages. */
  label: string;
  context: Context;
  log?: Log | undefined;
}

/** Gets each message about one request. Resolves when there can be no more, with the reason. */
type Exchange = (request: Request, onMessage: (message: Message) => void, operation: Operation) => Promise<string>;

export function connectEndpoint(options: EndpointOptions): Endpoint {
  const { sandbox, engineCommand, label, context, log } = options;
  let engine: Promise<EngineProcess> | undefined;
  let lastId = 0;

  const exchange: Exchange = async (request, onMessage, operation) => {
    if (!sandbox.spawn) {
      const stdin = `${JSON.stringify(request)}\n`;
      const result = await sandbox.exec([...engineCommand, "endpoint"], { ...operationOf(operation), stdin });
      for (const message of result.stdout.split("\n").flatMap((line) => parseLine(line, label) ?? [])) {
        if (message.id === request.id) onMessage(message);
      }
      return describeExit(result.exitCode, result.stderr);
    }
    // The process outlives this call, so the call's signal is not its signal.
    engine ??= sandbox
      .spawn([...engineCommand, "endpoint", "--session"], { env: operation.env })
      .then((child) => attachTo(child, label));
    return (await engine).exchange(request, onMessage, operation);
  };

  return {
    context,
    call(method, params, operation) {
      const { signal, onNote, onProgress } = operation;
      const request: Request = { bento: PROTOCOL_VERSION, id: ++lastId, method, context, params };
      const began = performance.now();
      let abort = (): void => {};
      const answer = new Promise<Message>((resolve, reject) => {
        signal?.throwIfAborted();
        abort = () => reject(signal?.reason);
        signal?.addEventListener("abort", abort);
        const onMessage = (message: Message): void => {
          if (message.note !== undefined) onNote?.(message.note.slice(0, STDERR_TAIL));
          else if (message.progress) onProgress?.(message.progress);
          else if (message.ready) operation.onReady?.(message.ready);
          else resolve(message);
        };
        exchange(request, onMessage, operation).then((reason) => reject(lostEngine(label, reason)), reject);
      });
      return answer
        .then((message) => resultOf(method, message, label))
        .catch((error) => Promise.reject(toBentoError(error)))
        .finally(() => {
          signal?.removeEventListener("abort", abort);
          // Not the request itself, which holds keys and logins.
          log?.debug({ side: label, method, ms: Math.round(performance.now() - began) }, `${method} in ${label}`);
        });
    },
    async close() {
      const closing = engine;
      engine = undefined;
      await (await closing?.catch(() => undefined))?.close();
    },
  };
}

interface EngineProcess {
  exchange: Exchange;
  close(): Promise<void>;
}

function attachTo(child: SandboxProcess, label: string): EngineProcess {
  const listeners = new Map<number, (message: Message) => void>();
  let stderr = "";
  child.stdin.on("error", () => {});
  child.stderr.setEncoding("utf8").on("data", (text: string) => {
    stderr = (stderr + text).slice(-STDERR_TAIL);
  });
  const ended = (async (): Promise<string> => {
    let partial = "";
    for await (const text of child.stdout.setEncoding("utf8") as AsyncIterable<string>) {
      const lines = text.split("\n");
      lines[0] = partial + lines[0];
      partial = lines.pop() ?? "";
      if (partial.length > MAX_OUTPUT_BYTES) throw new BentoError("LIMIT", `${label} sent an answer that is too long`);
      for (const message of lines.flatMap((line) => parseLine(line, label) ?? [])) listeners.get(message.id)?.(message);
    }
    return child.wait().then(
      (exitCode) => describeExit(exitCode, stderr),
      (error) => toBentoError(error).message,
    );
  })();
  ended.catch(() => {});
  return {
    exchange(request, onMessage) {
      listeners.set(request.id, onMessage);
      child.stdin.write(`${JSON.stringify(request)}\n`);
      return ended;
    },
    async close() {
      child.stdin.end();
      await Promise.race([ended.catch(() => {}), sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false })]);
      for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
    },
  };
}

function parseLine(line: string, label: string): Message | undefined {
  return line.startsWith(LINE_START) ? parseJson(line, messageSchema, `An answer from ${label}`) : undefined;
}

function resultOf<Name extends Method>(method: Name, { error, result }: Message, label: string): Replies[Name] {
  if (error) throw remoteError(error, label);
  const parsed = (replySchemas[method] as z.ZodMiniType).safeParse(result);
  if (parsed.success) return parsed.data as Replies[Name];
  const where = parsed.error.issues[0]?.path.join(".") || "its top level";
  throw new BentoError("CORRUPT", `The answer from ${label} to "${method}" has a missing or wrong value at ${where}`);
}

function describeExit(exitCode: number, stderr: string): string {
  return stderr.trim().slice(-STDERR_TAIL) || (exitCode === 137 ? "it was killed" : `exit code ${exitCode}`);
}

function lostEngine(label: string, reason: string): BentoError {
  return new BentoError("PROVIDER", `The engine in ${label} ended without an answer: ${reason}`, {
    hint: "Check that the sandbox still runs and has enough memory.",
  });
}
