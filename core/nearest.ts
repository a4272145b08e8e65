import { distance } from "fastest-levenshtein";

const SUGGESTIONS = 3;

/** The candidates that `typed` could be a slip for, nearest first. With `always`, however unlike they are. */
export function nearest(typed: string, candidates: Iterable<string>, { always = false } = {}): string[] {
  const wanted = typed.toLowerCase();
  const tolerance = always ? Number.POSITIVE_INFINITY : Math.max(2, Math.floor(wanted.length / 3));
  return [...new Set(candidates)]
    .map((candidate) => ({ candidate, edits: distance(wanted, candidate.toLowerCase()) }))
    .filter(({ candidate, edits }) => edits <= tolerance || (wanted.length > 2 && candidate.startsWith(wanted)))
    .sort((a, b) => a.edits - b.edits)
    .slice(0, SUGGESTIONS)
    .map(({ candidate }) => candidate);
}
