import type { Detector, Finding, Scan } from "./detector.ts";
import type { FileKind } from "./file-kind.ts";

interface Anchor {
  text: string;
  folded: Buffer;
  detector: Detector;
  rank: number;
}

const HASH_MASK = 0xffff;

/** Setting this bit lower-cases a letter. It also merges a few symbols, which only costs a closer look. */
const FOLD = 0x20;

/** Each step shifts by six bits, so the sixteen that are kept depend on the last three bytes alone. */
function roll(hash: number, byte: number): number {
  return ((hash << 6) ^ (byte | FOLD)) & HASH_MASK;
}

/** Kept apart from the detectors, so that the engine compiles this loop once and keeps it. */
function nextCandidate(bytes: Buffer, from: number, slots: Uint16Array): number {
  const length = bytes.length;
  if (from + 2 >= length) return -1;
  let hash = roll(roll(0, bytes[from] as number), bytes[from + 1] as number);
  for (let i = from + 2; i < length; i++) {
    hash = roll(hash, bytes[i] as number);
    if (slots[hash] !== 0) return i - 2;
  }
  return -1;
}

function hashAt(bytes: Buffer, at: number): number {
  return roll(roll(roll(0, bytes[at] as number), bytes[at + 1] as number), bytes[at + 2] as number);
}

function occursAt(bytes: Buffer, at: number, folded: Buffer): boolean {
  if (at + folded.length > bytes.length) return false;
  for (let i = folded.length - 1; i >= 0; i--) if (((bytes[at + i] as number) | FOLD) !== folded[i]) return false;
  return true;
}

/** A finding with the position of its detector in the list: where two overlap, the lower rank names the result. */
export interface RankedFinding extends Finding {
  rank: number;
}

/**
 * Runs all detectors in one pass. Each position costs one table lookup of its first three bytes,
 * however many rules there are, and a detector runs only where one of its anchors occurs.
 */
export function createSearch(detectors: Detector[]): (bytes: Buffer, kind: FileKind) => RankedFinding[] {
  const slots = new Uint16Array(HASH_MASK + 1);
  const buckets: Anchor[][] = [[]];
  detectors.forEach((detector, rank) => {
    for (const text of detector.anchors) {
      const folded = Buffer.from(text, "latin1");
      for (let i = 0; i < folded.length; i++) folded[i] = (folded[i] as number) | FOLD;
      const hash = hashAt(folded, 0);
      slots[hash] ||= buckets.push([]) - 1;
      buckets[slots[hash] as number]?.push({ text, folded, detector, rank });
    }
  });

  return (bytes, kind) => {
    const findings: RankedFinding[] = [];
    const resumeAt = new Float64Array(detectors.length);
    let scan: Scan | undefined;
    let rank = 0;
    const report = (ruleId: string, start: number, end: number): void => {
      findings.push({ ruleId, start, end, rank });
    };
    for (let at = nextCandidate(bytes, 0, slots); at >= 0; at = nextCandidate(bytes, at + 1, slots)) {
      for (const anchor of buckets[slots[hashAt(bytes, at)] as number] as Anchor[]) {
        rank = anchor.rank;
        if (at < (resumeAt[rank] as number) || !occursAt(bytes, at, anchor.folded)) continue;
        scan ??= { text: bytes.toString("latin1"), kind, report };
        resumeAt[rank] = anchor.detector.inspect(scan, at, anchor.text);
      }
    }
    return findings;
  };
}
