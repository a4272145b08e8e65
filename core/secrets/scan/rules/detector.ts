import type { FileKind } from "./file-kind.ts";

/** Where a secret lies, in bytes from the start of what was scanned. `end` is exclusive. */
export interface Finding {
  ruleId: string;
  start: number;
  end: number;
}

/** What one scan's detectors share. */
export interface Scan {
  /** The bytes as Latin-1, so that string offsets are byte offsets. */
  text: string;
  kind: FileKind;
  report(ruleId: string, start: number, end: number): void;
}

/** Looks for one family of secrets around the places where one of its anchors occurs. */
export interface Detector {
  /** Three characters or more. They are found in any case; `inspect` checks the case where it matters. */
  anchors: string[];
  /**
   * Does a bounded amount of work at `at`. Returns an offset before which it need not be called again,
   * so that a long match is not inspected again for every anchor inside it.
   */
  inspect(scan: Scan, at: number, anchor: string): number;
}

/** Runs a sticky expression at exactly `at`. */
export function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}
