import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { envOf, type Operation } from "../../core/operation.ts";
import { partFile } from "../../endpoint/protocol.ts";
import { LOCAL_SCHEME } from "../../providers/address.ts";
import { together } from "../cleanup.ts";
import { migrationsDir } from "../migration/journal.ts";
import type { ConnectedSide } from "../side.ts";

/** Each part costs two remote calls. */
const MOST_PARTS = 8;
const LEAST_PART_BYTES = 8 * 1024 * 1024;

function isLocal({ address }: ConnectedSide): boolean {
  return address.scheme === LOCAL_SCHEME;
}

/** A bundle goes in parts, so that one is downloaded while the one before is uploaded and an earlier one unpacked. */
export function partBytesFor(bundleBytes: number): number {
  return Math.max(LEAST_PART_BYTES, Math.ceil(bundleBytes / MOST_PARTS));
}

export interface Bundle {
  /** Its path on the source. */
  file: string;
  parts: number;
  /** Runs for each part that has reached the target, while the next is on its way. */
  onPart(part: number, operation: Operation): Promise<void>;
}

/** From disk to disk, in a few files however many blobs: the calls and the controller's memory stay bounded. */
export async function relay(
  { file, parts, onPart }: Bundle,
  source: ConnectedSide,
  target: ConnectedSide,
  operation: Operation,
): Promise<void> {
  const from = (part: number): string => partFile(file, part);
  const to = (part: number): string => partFile(target.hello.bundleFile, part);
  // Only our own engine may name a path on this machine.
  if (isLocal(source))
    return inStages(parts, [(part, now) => target.sandbox.upload(from(part), to(part), now), onPart], operation);
  if (isLocal(target))
    return inStages(parts, [(part, now) => source.sandbox.download(from(part), to(part), now), onPart], operation);
  const dir = migrationsDir(envOf(operation));
  const staged = (part: number): string =>
    partFile(join(dir, `${source.endpoint.context.transferId}.bundle`), part % 2);
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  try {
    const download: Stage = (part, now) => source.sandbox.download(from(part), staged(part), now);
    const upload: Stage = (part, now) => target.sandbox.upload(staged(part), to(part), now);
    await inStages(parts, [download, upload, onPart], operation);
  } finally {
    for (const part of [0, 1]) rmSync(staged(part), { force: true });
  }
}

type Stage = (part: number, operation: Operation) => Promise<void>;

/** Takes each part through the stages. They work at once, each one part behind the stage before it. */
async function inStages(parts: number, stages: Stage[], operation: Operation): Promise<void> {
  const step = async ([stage, ...later]: Stage[], part: number, now: Operation): Promise<void> => {
    if (!stage || part < 0) return;
    await together(
      now,
      async (shared) => part < parts && (await stage(part, shared)),
      (shared) => step(later, part - 1, shared),
    );
  };
  for (let part = 0; part < parts + stages.length - 1; part++) await step(stages, part, operation);
}
