import type { OpenResult, TakenAway } from "../../core/checkpoint/open/types.ts";
import { note, noteLine, oneLine, shortDigest } from "./notes.ts";

const MOST_LISTED = 20;

function list(heading: string, items: string[], advice: string): void {
  if (items.length === 0) return;
  const more = items.length > MOST_LISTED ? [`and ${items.length - MOST_LISTED} more (--json lists all)`] : [];
  note(
    [heading, ...[...items.slice(0, MOST_LISTED), ...more].map((item) => `  ${item}`), advice].map(oneLine).join("\n"),
  );
}

function asTyped(path: string): string {
  return path.replace(/^\/~\//, "~/");
}

function describeTakenAway(
  { repository, commits, branches, tags, stashes, refsUnknown }: TakenAway,
  dryRun: boolean,
): string[] {
  const some = (lines: string[], what: string): string[] =>
    lines.length > MOST_LISTED
      ? [...lines.slice(0, MOST_LISTED), `and ${lines.length - MOST_LISTED} more ${what} (--json lists all)`]
      : lines;
  const lines = [
    ...some(
      commits.map(({ id, subject }) => `commit ${id.slice(0, 7)} ${subject}`),
      "commits",
    ),
    ...some(
      branches.map((name) => `branch ${name}`),
      "branches",
    ),
    ...some(
      tags.map((name) => `tag    ${name}`),
      "tags",
    ),
    ...some(
      stashes.map(({ id, message }) => `stash  ${id.slice(0, 7)} ${message}`),
      "stashes",
    ),
    ...(refsUnknown
      ? ["any commits, branches and stashes made since (its refs are in the reftable format, which is not read)"]
      : []),
  ];
  const where = repository === "." ? "the git repository" : `the git repository in ${repository}`;
  return [`This ${dryRun ? "would take" : "took"} away from ${where}:`, ...lines.map((line) => `  ${line}`)].map(
    oneLine,
  );
}

export function describeOpen(result: OpenResult, dryRun: boolean): string {
  const { added, replaced, deleted, external, backup, dir } = result;
  const name = result.tag ?? (shortDigest(result.digest) || "an empty directory");
  const outside = external.length > 0 ? `, ${external.length} outside the workspace` : "";
  const counts = `${added.length} added, ${replaced.length} replaced, ${deleted.length} deleted${outside}`;
  const takenAway = result.takenAway.flatMap((repository) => describeTakenAway(repository, dryRun));
  if (dryRun) {
    const actions = { add: added, replace: replaced, delete: deleted, outside: external };
    const lines = Object.entries(actions).flatMap(([action, paths]) =>
      paths.map((path) => `${action.padEnd(8)} ${asTyped(path)}`),
    );
    return [...lines, ...takenAway, `Opening ${name} in ${dir} would leave ${counts}`].map(oneLine).join("\n");
  }
  return [
    `Opened ${name} in ${dir}: ${counts}`,
    ...takenAway,
    ...(backup ? [`What was there is in ${backup.tag}. \`bento open undo\` there brings it back.`] : []),
    ...(result.resume ? [`Resume the last session with: ${result.resume}`] : []),
  ]
    .map(oneLine)
    .join("\n");
}

/** Tells what an open held back, and what is left for the user to do. */
export function noteAfterOpen({
  withheldSettings,
  withheldFiles,
  missingSecrets,
  underMounts,
  advice,
}: OpenResult): void {
  list(
    "These settings came with the checkpoint, and are not active:",
    withheldSettings,
    "Approve them with `bento trust`.",
  );
  list(
    "These files belong outside the workspace, and were not written:",
    withheldFiles.map(asTyped),
    "Open again with --allow-external to write them.",
  );
  list(
    "No key here opens the secrets of these files. Copies that were here are left alone:",
    missingSecrets.map(asTyped),
    "Open again with --private-key, or have the checkpoint pushed with your key as a recipient.",
  );
  list(
    "These files were not restored, because of what is mounted there:",
    underMounts,
    "Unmount it and open again. --include-mounts writes into a mounted folder, unless that is read-only.",
  );
  for (const line of advice) noteLine(line);
}
