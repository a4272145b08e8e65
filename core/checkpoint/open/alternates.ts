import { join } from "node:path";
import { ALTERNATES, adaptAlternates, BORROWED_OBJECTS } from "../../extensions/git/alternates.ts";
import type { Label } from "../../format/label.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { OutsideWrites } from "./outside.ts";
import type { OpenResult } from "./types.ts";

/** Makes the repositories that an open wrote stop borrowing the objects that came with them. */
export function adaptOpenedAlternates(
  label: Label,
  before: Scan,
  { allowed }: OutsideWrites,
  result: OpenResult,
): void {
  const { dir, added, replaced, withheldFiles } = result;
  const known = before.liveFolders.flatMap(({ sources }) => sources.flatMap((one) => (one.isObjects ? one.dir : [])));
  for (const path of [...added, ...replaced].filter((one) => one === ALTERNATES || one.endsWith(`/${ALTERNATES}`))) {
    const borrowed = `${BORROWED_OBJECTS}/${path.slice(0, -ALTERNATES.length)}objects/`;
    const isWhole =
      !withheldFiles.includes(BORROWED_OBJECTS) && allowed.some(({ entry }) => entry.path.startsWith(borrowed));
    adaptAlternates(join(dir, path), { dir, origin: label.origin?.dir, known, isWhole });
  }
}
