import type { Operation } from "../../../operation.ts";
import { holds, type LiveFolder } from "../../../workspace/live-folders.ts";
import type { Scan } from "../../../workspace/scan.ts";
import type { Found } from "../../../workspace/walk.ts";
import type { Copies } from "./copies.ts";
import type { Listing } from "./lister.ts";

/** What it takes to replace a live folder's files in a scan by one consistent state of them. */
export interface Capture extends Operation {
  dir: string;
  folder: LiveFolder;
  scan: Scan;
  copies: Copies;
  /** The files that packing the scan, as it is now, would read. */
  toPack(): Found[];
}

export function scannedFiles({ found }: Scan, folder: LiveFolder): Listing {
  const listing: Listing = new Map();
  for (const file of found.values()) if (holds(folder, file.path)) listing.set(file.path, file);
  return listing;
}

/**
 * Makes `listing` the folder's files in the scan, and has those that will be packed read from copies. The others are
 * in reused shards. Returns false if `copy` could not copy one.
 */
export function useListing(capture: Capture, listing: Listing, copy: (found: Found) => Found | undefined): boolean {
  const { scan, folder } = capture;
  for (const path of scannedFiles(scan, folder).keys()) scan.found.delete(path);
  for (const [path, found] of listing) scan.found.set(path, found);
  let hasAll = true;
  for (const found of capture.toPack()) {
    if (found.type !== "file" || !listing.has(found.path)) continue;
    capture.signal?.throwIfAborted();
    const copied = copy(found);
    if (copied) scan.found.set(found.path, copied);
    else hasAll = false;
  }
  return hasAll;
}
