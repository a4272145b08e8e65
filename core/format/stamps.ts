import { isRacy, type Stamp, sameTime } from "./entry.ts";

/**
 * One stamp for each entry of a shard, by position. It is a plain array of numbers, so that it passes between
 * threads and into the index without being converted. Only this file knows the layout.
 */
export type Stamps = Float64Array;

const SLOTS = 2;

export function emptyStamps(count: number): Stamps {
  return new Float64Array(SLOTS * count);
}

export function stampsFrom(list: Stamp[]): Stamps {
  const stamps = emptyStamps(list.length);
  for (let position = 0; position < list.length; position++) putStamp(stamps, position, list[position] as Stamp);
  return stamps;
}

export function putStamp(stamps: Stamps, position: number, { ctimeUs, ino }: Stamp): void {
  stamps[SLOTS * position] = ctimeUs;
  stamps[SLOTS * position + 1] = ino;
}

/** Whether the entry has a trusted stamp, and it is this one. */
export function hasStamp(stamps: Stamps, position: number, { ctimeUs, ino }: Stamp): boolean {
  const stamped = stamps[SLOTS * position] as number;
  return stamped !== 0 && stamps[SLOTS * position + 1] === ino && sameTime(stamped, ctimeUs);
}

/** Copies the stamps that `from` has, and keeps the others. */
export function mergeStamps(into: Stamps, from: Stamps): void {
  for (let slot = 0; slot < from.length; slot += SLOTS) {
    if (from[slot] !== 0) into.set(from.subarray(slot, slot + SLOTS), slot);
  }
}

/** Forgets the stamps that a write within the same clock tick could have left as they are. */
export function dropRacyStamps(stamps: Stamps, nowMs: number): void {
  for (let slot = 0; slot < stamps.length; slot += SLOTS) if (isRacy(stamps[slot] as number, nowMs)) stamps[slot] = 0;
}
