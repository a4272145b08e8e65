import type { Env } from "../../core/operation.ts";
import type { Invocation } from "../command.ts";
import { oneLine } from "./format.ts";
import { clearProgress } from "./notes.ts";

const STYLE_CODES = { bold: 1, dim: 2, inverse: 7, red: 31, green: 32, yellow: 33, cyan: 36 } as const;

export type Style = keyof typeof STYLE_CODES;
/** Text is styled as data, not with escape codes, so that all of it can be made harmless in one place. */
export type Span = string | { style: Style; text: string };
export type Line = Span[];

export function styled(style: Style, text: string): Span {
  return { style, text };
}

export function textOf(span: Span): string {
  return typeof span === "string" ? span : span.text;
}

export function usesColour(env: Env = process.env, isTerminal: boolean = process.stdout.isTTY): boolean {
  if (env.NO_COLOR) return false;
  if (env.FORCE_COLOR) return env.FORCE_COLOR !== "0";
  return isTerminal === true && env.TERM !== "dumb";
}

export function renderLine(line: Line, colour: boolean): string {
  // A carriage return at the very end overwrites nothing, and the patch of a CRLF file needs it.
  if (line.at(-1) === "\r") return `${renderLine(line.slice(0, -1), colour)}\r`;
  let rendered = "";
  for (const span of line) {
    const text = oneLine(textOf(span));
    rendered += colour && typeof span !== "string" ? `\x1b[${STYLE_CODES[span.style]}m${text}\x1b[0m` : text;
  }
  return rendered;
}

/** Like `print`, for output with colour. */
export function printLines({ json, print }: Invocation, value: unknown, lines: () => Line[]): void {
  if (json) {
    print(value, String);
    return;
  }
  writeLines(lines());
}

/** Returns false when stdout wants a pause, as `write` does. */
export function writeLines(lines: Line[]): boolean {
  const colour = usesColour();
  clearProgress();
  return process.stdout.write(lines.map((line) => `${renderLine(line, colour)}\n`).join(""));
}

/** Aligns rows in columns. A column wider than `maxWidth` overflows in the rows that need it. */
export function table(rows: Span[][], maxWidth = 40): Line[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, column) => {
      widths[column] = Math.max(widths[column] ?? 0, Math.min(maxWidth, textOf(cell).length));
    });
  }
  return rows.map((row) => {
    const cells = row.slice(0, row.findLastIndex((cell) => textOf(cell) !== "") + 1);
    return cells.flatMap((cell, column) =>
      column === cells.length - 1
        ? [cell]
        : [cell, " ".repeat(Math.max(0, (widths[column] ?? 0) - textOf(cell).length) + 2)],
    );
  });
}

/** `Name:  value` rows, without those that have no value. */
export function fields(entries: [name: string, value: Span | undefined][]): Line[] {
  return table(entries.flatMap(([name, value]) => (value ? [[name && `${name}:`, value]] : [])));
}
