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

/** Between two sandboxes a bundle goes in parts, so that one is downloaded while the one before is uploaded. */
export function partBytesFor(bundleBytes: number, source: ConnectedSide, target: ConnectedSide): number {
  const parts = isLocal(source) || isLocal(target) ? 1 : MOST_PARTS;
  return Math.max(LEAST_PART_BYTES, Math.ceil(bundleBytes / parts));
}

/** From disk to disk, in a few files however many blobs: the calls and the controller's memory stay bounded. */
export async function relay(
  bundleFile: string,
  parts: number,
  source: ConnectedSide,
  target: ConnectedSide,
  operation: Operation,
): Promise<void> {
  const from = (part: number): string => partFile(bundleFile, part);
  const to = (part: number): string => partFile(target.hello.bundleFile, part);
  // Only our own engine may name a path on this machine.
  if (isLocal(source)) return target.sandbox.upload(from(0), to(0), operation);
  if (isLocal(target)) return source.sandbox.download(from(0), to(0), operation);
  const dir = migrationsDir(envOf(operation));
  const staged = (part: number): string =>
    partFile(join(dir, `${source.endpoint.context.transferId}.bundle`), part % 2);
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  try {
    for (let part = 0; part <= parts; part++) {
      await together(
        operation,
        async (now) => part < parts && (await source.sandbox.download(from(part), staged(part), now)),
        async (now) => part > 0 && (await target.sandbox.upload(staged(part - 1), to(part - 1), now)),
      );
    }
  } finally {
    for (const part of [0, 1]) rmSync(staged(part), { force: true });
  }
}
