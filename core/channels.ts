// Many byte streams over one stream of text. Text, because some providers carry nothing else, and lines with a mark,
// because a login shell may print first. A frame is `@bento ID KIND PAYLOAD`.
import { Duplex, type Readable, type Writable } from "node:stream";

const MARK = "@bento ";
const FRAME = /^@bento (\d{1,9}) ([a-z]) /;
const FRAME_BYTES = 96 * 1024;
const MAX_LINE_BYTES = 1024 * 1024;
/** How much a channel sends before the reader confirms it. A slow reader so holds up its own channel only. */
const WINDOW_BYTES = 2 * 1024 * 1024;

const KINDS = { open: "o", data: "d", message: "m", confirm: "c", end: "e", close: "x" } as const;
type Send = (kind: keyof typeof KINDS, payload?: string) => void;

/** A stream of bytes both ways, with `message` events beside them for what is not data. */
export class Channel extends Duplex {
  private readonly sendFrame: Send;
  private unconfirmedBytes = 0;
  private unreadBytes = 0;
  private continueWriting: (() => void) | undefined;
  private hasEnded = false;

  constructor(sendFrame: Send) {
    super({ allowHalfOpen: true, highWaterMark: WINDOW_BYTES / 4 });
    this.sendFrame = sendFrame;
  }

  tell(message: object): void {
    if (!this.destroyed) this.sendFrame("message", JSON.stringify(message));
  }

  /** Takes a frame from the other side. */
  receive(kind: string, payload: string): void {
    if (kind === KINDS.data) this.receiveData(Buffer.from(payload, "base64"));
    else if (kind === KINDS.message) this.emit("message", JSON.parse(payload));
    else if (kind === KINDS.confirm) this.confirmed(Number(payload));
    else if (kind === KINDS.end) this.endReading();
    else if (kind === KINDS.close) this.hangUp();
  }

  /** The other side has gone. What it sent can still be read. */
  hangUp(): void {
    this.endReading();
    if (this.readableEnded || this.readableLength === 0) setImmediate(() => this.destroy());
    else this.once("end", () => this.destroy());
  }

  override _write(chunk: Buffer, encoding: string, done: () => void): void {
    const frame = chunk.subarray(0, FRAME_BYTES);
    const rest = chunk.subarray(frame.length);
    const writeRest = rest.length > 0 ? (): void => this._write(rest, encoding, done) : done;
    this.sendFrame("data", frame.toString("base64"));
    this.unconfirmedBytes += frame.length;
    if (this.unconfirmedBytes < WINDOW_BYTES) writeRest();
    else this.continueWriting = writeRest;
  }

  override _final(done: () => void): void {
    this.sendFrame("end");
    done();
  }

  override _read(): void {
    const bytes = this.unreadBytes;
    if (bytes < WINDOW_BYTES / 4) return;
    this.unreadBytes = 0;
    this.sendFrame("confirm", String(bytes));
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.sendFrame("close");
    done(error);
  }

  private receiveData(bytes: Buffer): void {
    if (this.hasEnded) return;
    this.unreadBytes += bytes.length;
    // The other side may be a sandbox, which must not be able to fill our memory.
    if (this.readableLength > 4 * WINDOW_BYTES) this.destroy();
    else this.push(bytes);
  }

  private endReading(): void {
    if (!this.hasEnded) this.push(null);
    this.hasEnded = true;
  }

  private confirmed(bytes: number): void {
    this.unconfirmedBytes -= bytes;
    const waiting = this.continueWriting;
    this.continueWriting = undefined;
    waiting?.();
  }
}

export interface Channels {
  /** `request` tells the other side what the channel is for. */
  open(request: object): Channel;
  /** Resolves when the input has ended, or held a frame that makes no sense. */
  readonly closed: Promise<void>;
}

/** One side opens channels, and the other gives `onOpen`. */
export function multiplex(
  input: Readable,
  output: Writable,
  onOpen?: (channel: Channel, request: unknown) => void,
): Channels {
  const channels = new Map<number, Channel>();
  let lastId = 0;
  let isClosed = false;
  output.on("error", () => {});

  const senderFor =
    (id: number): Send =>
    (kind, payload = "") => {
      if (kind === "close") channels.delete(id);
      if (output.writable) output.write(`${MARK}${id} ${KINDS[kind]} ${payload}\n`, "utf8");
    };
  const add = (id: number): Channel => {
    const channel = new Channel(senderFor(id)).on("error", () => {});
    channels.set(id, channel);
    return channel;
  };
  const onLine = (line: string): void => {
    const [header, id, kind = ""] = FRAME.exec(line) ?? [];
    if (header === undefined) return;
    const payload = line.slice(header.length);
    if (kind === KINDS.open) onOpen?.(add(Number(id)), JSON.parse(payload));
    else channels.get(Number(id))?.receive(kind, payload);
  };

  const closed = new Promise<void>((resolve) => {
    let partial: Buffer = Buffer.alloc(0);
    input.on("data", (chunk: Buffer) => {
      let rest = partial.length > 0 ? Buffer.concat([partial, chunk]) : chunk;
      try {
        for (let end = rest.indexOf(10); end >= 0; end = rest.indexOf(10)) {
          onLine(rest.toString("utf8", 0, end));
          rest = rest.subarray(end + 1);
        }
      } catch {
        input.destroy();
      }
      partial = rest;
      if (partial.length > MAX_LINE_BYTES) input.destroy();
    });
    for (const event of ["end", "close", "error"]) input.on(event, () => resolve());
  }).then(() => {
    isClosed = true;
    for (const channel of channels.values()) channel.hangUp();
  });

  return {
    closed,
    open(request) {
      const channel = add(++lastId);
      senderFor(lastId)("open", JSON.stringify(request));
      if (isClosed) channel.hangUp();
      return channel;
    },
  };
}

/** Carries bytes both ways. Each direction ends by itself, and what one side has sent is delivered before it closes. */
export function splice(first: Duplex, second: Duplex): void {
  for (const [from, to] of [
    [first, second],
    [second, first],
  ] as const) {
    from.pipe(to);
    from.on("error", () => to.destroy());
    from.on("close", () => {
      if (to.writableFinished || !from.readableEnded) to.destroy();
      else to.once("finish", () => to.destroy());
    });
  }
}
