import { createCipheriv, createHash } from "node:crypto";
import { MAX_SECRET_SPAN, mask, type Scanner } from "../secrets/scan/scanner.ts";

/** A secret that a shard holds masked. */
export interface Secret {
  ruleId: string;
  line: number;
  offset: number;
  value: Uint8Array;
}

type Hit = { ruleId: string; start: number; end: number };

/** What the scanner found in each window of a large file, and its line breaks, by the window's hash. It holds no values. */
export type WindowScans = Record<string, { hits: Hit[]; lines: number }>;

/** How much of its neighbours a window is read with, so that no secret hides on a boundary. */
export const WINDOW_MARGIN = MAX_SECRET_SPAN;

/** Names a secret, or a credential file's content, that is to be left as it is. */
export function secretDigest(bytes: Uint8Array): string {
  return createHash("sha256").update(bytes).digest("base64url").slice(0, 22);
}

/** The file to scrub. `inGit` lists, by `secretDigest`, the secrets that the saved `.git` holds anyway. */
export interface ScrubbedFile {
  path: string;
  inGit?: string[] | undefined;
}

const WINDOW_KEY = createHash("sha256").update("bento window").digest();

/** GMAC is four times as quick as SHA-256, and two windows are as unlikely to share its value by chance. */
function windowKey(view: Buffer, context: string): string {
  const mac = createCipheriv("aes-256-gcm", WINDOW_KEY, WINDOW_KEY.subarray(0, 12)).setAAD(view);
  mac.update(context);
  mac.final();
  return mac.getAuthTag().toString("base64url");
}

/** Finds and masks the secrets of one file, a window at a time, without changing its length. */
export class Scrubber {
  readonly secrets: Secret[] = [];
  readonly scans: WindowScans = {};
  private readonly scanner: Scanner;
  private readonly path: string;
  private readonly inGit: Set<string> | undefined;
  private readonly earlier: WindowScans | undefined;
  private line = 1;
  private countedTo = 0;

  /** With `earlier`, windows are cached by content: a file that only grew is scanned from where it was, and a copy not at all. */
  constructor(scanner: Scanner, { path, inGit }: ScrubbedFile, earlier?: WindowScans) {
    this.scanner = scanner;
    this.path = path;
    this.inGit = inGit && new Set(inGit);
    this.earlier = earlier;
  }

  /** Masks in place the window from `start` to `end`. `view` holds it with its margins, from offset `base`. */
  scrub(view: Buffer, base: number, start: number, end: number): void {
    const carried = this.secrets.slice(-1);
    const firstNew = this.secrets.length;
    const firstLine = this.line;
    const key = this.earlier && windowKey(view, `${start - base} ${end - base} ${this.scanner.scopeOf(this.path)}`);
    const known = key === undefined ? undefined : (this.earlier?.[key] ?? this.scans[key]);
    const hits = known?.hits ?? this.scanner.scan(view, this.path);
    for (const hit of hits) {
      const last = this.secrets.at(-1);
      const offset = Math.max(base + hit.start, start, last ? last.offset + last.value.length : 0);
      if (offset >= end || offset >= base + hit.end) continue;
      if (this.inGit?.has(secretDigest(view.subarray(hit.start, hit.end)))) continue;
      const line = this.lineAt(view, base, offset);
      if (this.scanner.isAllowed(this.path, hit.ruleId, line)) continue;
      const value = new Uint8Array(view.subarray(offset - base, hit.end));
      this.secrets.push({ ruleId: hit.ruleId, line, offset, value });
    }
    if (known) [this.line, this.countedTo] = [firstLine + known.lines, end];
    if (key !== undefined) this.scans[key] = { hits, lines: this.lineAt(view, base, end) - firstLine };
    for (const { offset, value } of [...carried, ...this.secrets.slice(firstNew)]) {
      if (offset + value.length > start) mask(view, Math.max(0, offset - base), offset + value.length - base);
    }
  }

  private lineAt(view: Buffer, base: number, offset: number): number {
    const stretch = view.subarray(Math.max(0, this.countedTo - base), offset - base);
    for (let at = stretch.indexOf(10); at >= 0; at = stretch.indexOf(10, at + 1)) this.line++;
    this.countedTo = offset;
    return this.line;
  }
}
