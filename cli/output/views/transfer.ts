import { exitCodes } from "../../../core/errors.ts";
import { note, plural, shortDigest } from "../notes.ts";

const MAX_LISTED = 20;

/** One line for each checkpoint that a push or pull gave tags to. */
export function transferLines(written: { tag: string; digest: string }[], attachments: number): string[] {
  const tagsOf = new Map<string, string[]>();
  for (const { tag, digest } of written) tagsOf.set(digest, [...(tagsOf.get(digest) ?? []), tag]);
  const lines = [...tagsOf]
    .slice(0, MAX_LISTED)
    .map(([digest, tags]) => `  ${shortDigest(digest)}  ${tags.join(", ")}`);
  if (tagsOf.size > MAX_LISTED) lines.push(`  and ${plural(tagsOf.size - MAX_LISTED, "more checkpoint")}`);
  if (attachments > 0) lines.push(`  ${plural(attachments, "attachment")}`);
  return lines;
}

/** Fails the command without throwing, because its result has been printed and `--json` allows one document. */
export function reportDivergence(conflicts: string[], hint: string): void {
  note([...conflicts.map((conflict) => `error: ${conflict}`), hint].join("\n"));
  process.exitCode = exitCodes.DIVERGED;
}
