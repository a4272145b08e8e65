import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { envOf, type Operation } from "../../core/operation.ts";
import type { BlobRef, Destination, Incoming, Outgoing } from "../../endpoint/protocol.ts";
import { LOCAL_SCHEME } from "../../providers/address.ts";
import { migrationsDir } from "../migration/journal.ts";
import type { ConnectedSide } from "../side.ts";

/** Brings one source's checkpoints to one target, and never the same blob twice. */
export interface Transfer {
  readonly bytesSent: number;
  /** What to tell the source. */
  destination(): Destination;
  /** Does what the route needs between the source's answer and the target's `open`, and says what to tell the target. */
  deliver(outgoing: Outgoing, target: ConnectedSide, operation: Operation): Promise<Incoming>;
}

export function createTransfer(source: ConnectedSide, recipient: string, repository: string | undefined): Transfer {
  const known = new Set<string>();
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
    return source.endpoint.call("send", { digest: offer.digest, destination: destination() }, operation);
  }

  return {
    get bytesSent() {
      return bytesSent;
    },
    destination,
    async deliver(offer, target, operation) {
      const needsFile = ({ inline, blobs }: Outgoing): boolean => inline === undefined && blobs.length > 0;
      const outgoing = known.size === 0 && needsFile(offer) ? await trim(offer, target, operation) : offer;
      const { blobs, deltas } = outgoing;
      if (needsFile(outgoing)) await relay(blobs, source, target, operation);
      const recipes = new Set(deltas.map(({ recipe }) => recipe));
      for (const { digest } of [...blobs, ...deltas]) if (!recipes.has(digest)) known.add(digest);
      bytesSent += outgoing.bytesSent + totalSize(blobs);
      return { ...outgoing, repository };
    },
  };
}

/** One file however many blobs, and from disk to disk: the calls and the controller's memory stay constant. */
async function relay(
  blobs: BlobRef[],
  source: ConnectedSide,
  target: ConnectedSide,
  operation: Operation,
): Promise<void> {
  operation.onProgress?.({ phase: `relay to ${target.label}`, totalBytes: totalSize(blobs) });
  await source.endpoint.call("pack", { blobs }, operation);
  const [from, to] = [source.hello.bundleFile, target.hello.bundleFile];
  // Only our own engine may name a path on this machine.
  if (source.address.scheme === LOCAL_SCHEME) return target.sandbox.upload(from, to, operation);
  if (target.address.scheme === LOCAL_SCHEME) return source.sandbox.download(from, to, operation);
  const dir = migrationsDir(envOf(operation));
  const staged = join(dir, `${source.endpoint.context.transferId}.bundle`);
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  try {
    await source.sandbox.download(from, staged, operation);
    await target.sandbox.upload(staged, to, operation);
  } finally {
    rmSync(staged, { force: true });
  }
}

function totalSize(blobs: BlobRef[]): number {
  return blobs.reduce((total, { size }) => total + size, 0);
}
