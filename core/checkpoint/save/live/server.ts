import { join } from "node:path";
import { toBentoError } from "../../../errors.ts";
import { isRacy } from "../../../format/entry.ts";
import type { LiveFolder } from "../../../workspace/live-folders.ts";
import type { SaveOptions } from "../types.ts";
import { type Capture, scannedFiles, useListing } from "./capture.ts";
import { isSameListing, Lister } from "./lister.ts";

// A database recovers from a power cut, so its files are sound if they are all copied as they were at one instant.

/** How long to wait for a server that cannot be frozen to pause by itself. */
const PATIENCE_MS = 1_000;
const RECENT_MS = 2_000;

type Look = Pick<Capture, "folder" | "scan">;

export function wasJustWritten({ folder, scan }: Look): boolean {
  const sinceUs = (Date.now() - RECENT_MS) * 1000;
  return [...scannedFiles(scan, folder).values()].some(({ type, ctimeUs }) => type === "file" && ctimeUs > sinceUs);
}

export function isServerAtRest({ folder, scan }: Look): boolean {
  return isSameListing(scannedFiles(scan, folder), new Lister(folder, scan).mutable());
}

/** Puts a database's files into the scan as they were at one instant. Returns false if it found none. */
export async function captureServer(capture: Capture, freeze: SaveOptions["freezeWriters"]): Promise<boolean> {
  const { folder, scan, copies } = capture;
  const lister = new Lister(folder, { ...scan, found: scannedFiles(scan, folder) });
  const copyOnce = (isFrozen: boolean): boolean => {
    const listedAt = Date.now();
    const listing = lister.mutable();
    const hasAll = useListing(capture, listing, (found) => copies.exact(found));
    // A write in the same clock tick as the last one would go unseen.
    const isClear = isFrozen || ![...listing.values()].some(({ ctimeUs }) => isRacy(ctimeUs, listedAt));
    return hasAll && isClear && isSameListing(listing, lister.mutable());
  };
  try {
    // This also keeps a freeze short: only what changes from now on is copied during it.
    if (copyOnce(false)) return true;
    const thaw = await freeze?.(join(capture.dir, folder.path));
    try {
      if (thaw && copyOnce(true)) return true;
    } finally {
      thaw?.();
    }
    for (const limit = performance.now() + PATIENCE_MS; performance.now() < limit; ) if (copyOnce(false)) return true;
  } catch (error) {
    // The rest of the workspace may still fit.
    if (toBentoError(error).code !== "DISK_FULL") throw error;
    copies.remove();
  }
  useListing(capture, lister.mutable(), (found) => found);
  return false;
}

export function inconsistencyNote({ path, server }: LiveFolder): string {
  const hook = server?.dump
    ? `add \`hooks: {pre_save: "${server.dump}"}\` to bento.yaml for a dump that is sound`
    : "stop it in a `pre_save` hook in bento.yaml";
  return (
    `warning: ${server?.name} kept writing to ${path} during the save, so that copy may not start or may be damaged. ` +
    `Run the server under \`bento sidecar\`, which freezes it for a moment, or ${hook}.`
  );
}
