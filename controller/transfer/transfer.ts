import type { Operation } from "../../core/operation.ts";
import type { BlobRef, Destination, Incoming, ReadyBlob, Requests } from "../../endpoint/protocol.ts";
import type { Outgoing } from "../../endpoint/replies.ts";
import type { ConnectedSide } from "../side.ts";
import { Prefetcher } from "./prefetch.ts";
import { partBytesFor, relay } from "./relay.ts";

/** Brings one source's checkpoints to one target, and never the same blob twice. */
export interface Transfer {
  readonly bytesSent: number;
  /** What to tell the source. */
  destination(): Destination;
  noteReady(blob: ReadyBlob): void;
  /** From now on, the target gets and unpacks each shard while the next is packed and sent. Returns how to stop that. */
  streamInto(target: ConnectedSide, operation: Operation): () => Promise<void>;
  /** Does what the route needs between the source's answer and the target's `open`, and says what to tell the target. */
  deliver(outgoing: Outgoing, target: ConnectedSide, operation: Operation): Promise<Incoming>;
  /** Like `deliver`, for a change that the source has put in its answer instead of pushing it. */
  handOn(outgoing: Outgoing): Incoming;
  /** Pushes a checkpoint that has reached the target without the registry. */
  pushLate(digest: string, operation: Operation): Promise<void>;
}

/** Lets the transfers of one checkpoint to several targets share the source's work. */
export class SharedWork {
  private readonly results = new Map<string, Promise<unknown>>();

  /** Runs `work` once for each request, and gives it that request's number. */
  once<T>(request: object, work: (number: number) => Promise<T>): Promise<T> {
    const key = JSON.stringify(request);
    if (!this.results.has(key)) this.results.set(key, work(this.results.size));
    return this.results.get(key) as Promise<T>;
  }

  send(source: ConnectedSide, request: Requests["send"], operation: Operation): Promise<Outgoing> {
    return this.once(request, () => source.endpoint.call("send", request, operation));
  }
}

export function createTransfer(
  source: ConnectedSide,
  recipient: string,
  repository: string | undefined,
  shared?: SharedWork,
): Transfer {
  const known = new Set<string>();
  // A second pull keeps small blobs from waiting for a large one. A relay has one bundle at a time.
  const prefetcher = new Prefetcher(repository === undefined ? 1 : 2);
  let streams = false;
  let bytesSent = 0;
  const destination = (): Destination => ({ recipient, repository, known: [...known] });

  /** Only at first can the target have blobs that we do not know of. */
  async function trim(offer: Outgoing, target: ConnectedSide, operation: Operation): Promise<Outgoing> {
    const asked = [...offer.blobs, ...offer.bases];
    const answer = await target.endpoint.call("lacks", { blobs: asked }, operation);
    const lacking = new Set(answer.blobs.map(({ digest }) => digest));
    for (const { digest } of asked) if (!lacking.has(digest)) known.add(digest);
    if (!offer.bases.some(({ digest }) => known.has(digest))) {
      return { ...offer, blobs: offer.blobs.filter(({ digest }) => lacking.has(digest)) };
    }
    const request = { digest: offer.digest, destination: destination() };
    return shared?.send(source, request, operation) ?? source.endpoint.call("send", request, operation);
  }

  /** Returns the bundle's path on the source. */
  async function pack(blobs: BlobRef[], partBytes: number, operation: Operation): Promise<string> {
    const packAs = async (suffix: string): Promise<string> => {
      await source.endpoint.call("pack", { blobs, suffix, partBytes }, operation);
      return source.hello.bundleFile + suffix;
    };
    return shared?.once({ blobs, partBytes }, (number) => packAs(`-${number}`)) ?? packAs("");
  }

  /** The target takes in each of `shards` as soon as all its parts are there. */
  async function sendBundle(
    blobs: BlobRef[],
    shards: string[],
    target: ConnectedSide,
    operation: Operation,
  ): Promise<void> {
    const partBytes = partBytesFor(totalSize(blobs));
    let end = 0;
    const placed = blobs.map(({ digest, size }) => {
      end += size;
      return { digest, size, start: end - size, lastPart: Math.floor((end - 1) / partBytes) };
    });
    const onPart = async (part: number, now: Operation): Promise<void> => {
      const whole = placed.filter(({ digest, lastPart }) => lastPart === part && shards.includes(digest));
      if (whole.length > 0) await target.endpoint.call("takeShards", { shards: whole, partBytes }, now);
    };
    const file = await pack(blobs, partBytes, operation);
    await relay({ file, parts: Math.ceil(end / partBytes), onPart }, source, target, operation);
  }

  async function sendAhead(ready: ReadyBlob[], target: ConnectedSide, operation: Operation): Promise<void> {
    if (repository !== undefined)
      return void (await target.endpoint.call("prefetch", { repository, blobs: ready }, operation));
    const answer = await target.endpoint.call("lacks", { blobs: ready }, operation);
    const blobs = ready.filter(({ digest }) => answer.blobs.some((lacked) => lacked.digest === digest));
    if (blobs.length === 0) return;
    await sendBundle(
      blobs,
      blobs.map(({ digest }) => digest),
      target,
      operation,
    );
    bytesSent += totalSize(blobs);
  }

  return {
    get bytesSent() {
      return bytesSent;
    },
    destination,
    noteReady: (blob) => prefetcher.add(blob),
    streamInto(target, operation) {
      // Without a lasting connection, each call would start an engine.
      streams = target.sandbox.spawn !== undefined;
      if (streams) prefetcher.start((blobs, now) => sendAhead(blobs, target, now), operation);
      return () => prefetcher.stop();
    },
    handOn(outgoing) {
      bytesSent += totalSize(outgoing.blobs);
      return { ...outgoing, partBytes: partBytesFor(0) };
    },
    async pushLate(digest, operation) {
      const request = { digest, destination: destination(), isLaterRound: true };
      bytesSent += (await source.endpoint.call("send", request, operation)).bytesSent;
    },
    async deliver(offer, target, operation) {
      await prefetcher.finish();
      const needsFile = ({ inline, blobs }: Outgoing): boolean => inline === undefined && blobs.length > 0;
      const outgoing = known.size === 0 && needsFile(offer) ? await trim(offer, target, operation) : offer;
      const { blobs, deltas } = outgoing;
      const partBytes = partBytesFor(totalSize(blobs));
      if (needsFile(outgoing)) {
        operation.onProgress?.({ phase: `relay to ${target.label}`, totalBytes: totalSize(blobs) });
        // With one part there is nothing to overlap.
        await sendBundle(blobs, streams && totalSize(blobs) > partBytes ? outgoing.shards : [], target, operation);
      }
      const recipes = new Set(deltas.map(({ recipe }) => recipe));
      for (const { digest } of [...blobs, ...deltas]) if (!recipes.has(digest)) known.add(digest);
      bytesSent += outgoing.bytesSent + totalSize(blobs);
      return { ...outgoing, repository, partBytes };
    },
  };
}

function totalSize(blobs: BlobRef[]): number {
  return blobs.reduce((total, { size }) => total + size, 0);
}
