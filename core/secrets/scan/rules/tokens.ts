import { type Detector, matchAt } from "./detector.ts";
import { isAlphanumeric, looksGenerated } from "./plausibility.ts";
import { PREFIXED_FORMATS, type PrefixedFormat } from "./prefixed.ts";

const MAX_LEAD = 40;

/** Escapes that end in a letter or digit and still separate words: `\n`, `\u003d`, `%3D` and terminal colours. */
const ENDS_IN_ESCAPE = /(?:\\[nrtbf0]|\\u[0-9a-f]{4}|\\x[0-9a-f]{2}|%[0-9a-f]{2}|\[[\d;]{0,8}m)$/i;

/** Vendors lengthen their tokens, so the mask extends to the end of the word. */
const REST_OF_TOKEN = /[\w-]{0,1000}/y;

/** Prefixes such as `EAAC` are hex themselves, and turn up at the start of ids and checksums. */
const HEX = /^[\da-f]+$/i;

function startsWord(text: string, at: number): boolean {
  return !isAlphanumeric(text.charCodeAt(at - 1)) || ENDS_IN_ESCAPE.test(text.slice(Math.max(0, at - 10), at));
}

/** Any short prefix turns up by chance in megabytes of base64url, such as a model's encrypted reasoning. */
function isInsideBlob(text: string, start: number, end: number): boolean {
  return /^[\w-]{200}$/.test(text.slice(Math.max(0, start - 100), start) + text.slice(end, end + 100));
}

function tokenDetector(format: PrefixedFormat): Detector {
  let body: RegExp | undefined;
  const lead = format.lead && new RegExp(`${format.lead.source}$`);
  return {
    anchors: format.prefixes,
    inspect({ text, report }, at, prefix) {
      if (!text.startsWith(prefix, at)) return at;
      const leading = lead ? lead.exec(text.slice(Math.max(0, at - MAX_LEAD), at))?.[0] : "";
      if (leading === undefined) return at;
      const start = at - leading.length;
      if (format.needsBoundary && !startsWord(text, start)) return at;

      body ??= new RegExp(format.body.source, "y");
      const bodyStart = at + prefix.length;
      const rest = matchAt(body, text, bodyStart)?.[0];
      // Skip the whole run: retrying at every `eyJ` inside it would take quadratic time.
      if (rest === undefined) return format.id === "jwt" ? endOfToken(text, bodyStart) : at;
      const end = bodyStart + rest.length;
      if (format.needsBoundary && isAlphanumeric(text.charCodeAt(end))) return end;
      if (!HEX.test(text.slice(start, end)) && looksGenerated(leading + rest) && !isInsideBlob(text, start, end))
        report(format.id, start, endOfToken(text, end));
      return end;
    },
  };
}

function endOfToken(text: string, from: number): number {
  return from + (matchAt(REST_OF_TOKEN, text, from)?.[0].length ?? 0);
}

export function tokenDetectors(): Detector[] {
  return PREFIXED_FORMATS.map(tokenDetector);
}
