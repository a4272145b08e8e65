import type { SystemDiff, SystemFacts } from "../../../core/system/describe.ts";
import { formatBytes, oneLine, plural } from "../format.ts";
import { type Line, styled } from "../styled.ts";

const MOST_SHOWN = 20;
const MARKS = { added: "A", changed: "M", deleted: "D" };

function indented(texts: string[], most: number): Line[] {
  const rest = texts.length > most ? [`… and ${texts.length - most} more`] : [];
  return [...texts.slice(0, most), ...rest].map((text) => [`  ${oneLine(text)}`]);
}

export function systemLines(system: SystemFacts | undefined, allFiles: boolean): Line[] {
  if (!system) return [];
  const { image = "the sandbox's image", packages, files, bytes } = system;
  const named = packages.filter(({ isDependency }) => allFiles || !isDependency);
  const others = packages.length - named.length;
  return [
    [],
    [styled("bold", "System changes"), ` on ${oneLine(image)}: ${plural(files.length, "file")}, ${formatBytes(bytes)}`],
    ...indented(
      named.map(({ manager, name, version }) => `${manager} ${name} ${version}`),
      named.length,
    ),
    ...indented(others > 0 ? [`and ${plural(others, "package")} that these need`] : [], 1),
    ...indented(allFiles ? files : [], files.length),
  ];
}

export function systemDiffLines(system: SystemDiff | undefined): Line[] {
  if (!system) return [];
  const packages = system.packages.map(({ manager, name, from, to }) => {
    const mark = MARKS[from === undefined ? "added" : to === undefined ? "deleted" : "changed"];
    return `${mark} ${manager} ${name} ${[from, to].filter(Boolean).join(" -> ")}`;
  });
  return [
    [styled("bold", "system"), `: ${plural(packages.length, "package")}, ${plural(system.files.length, "file")}`],
    ...indented(packages, MOST_SHOWN),
    ...indented(
      system.files.map(({ path, status }) => `${MARKS[status]} ${path}`),
      MOST_SHOWN,
    ),
  ];
}
