import { BentoError } from "../../errors.ts";
import type { Operation } from "../../operation.ts";
import {
  createScanner,
  isCredentialContent,
  isCredentialFile,
  loadScanRules,
  MAX_SECRET_SPAN,
  mask,
} from "../../secrets/scan/scanner.ts";

const MOST_LISTED = 50;
/** gzip, zip, zstd, xz and bzip2. */
const COMPRESSED = /^(1f8b|504b0304|28b52ffd|fd377a58|425a68)/;

export interface AttachmentFinding {
  ruleId: string;
  line: number;
}

interface Scan extends Operation {
  dir: string;
  /** The name that .gitleaksignore knows the file by. */
  path: string;
  /** Whether a finding is an error. */
  blocks: boolean;
}

function countLines(bytes: Buffer, start: number, end: number): number {
  let lines = 0;
  for (let at = bytes.indexOf(10, start); at >= 0 && at < end; at = bytes.indexOf(10, at + 1)) lines++;
  return lines;
}

function checkKind(head: Buffer, { path, onNote }: Scan): void {
  if (isCredentialFile(path) || isCredentialContent(head)) {
    throw new BentoError("SECRETS_FOUND", `${path} holds credentials, and attachments are not encrypted`, {
      hint: "In the workspace, `bento save` seals such a file. To attach it anyway, add --skip-secret-scan.",
    });
  }
  if (COMPRESSED.test(head.toString("hex", 0, 4)))
    onNote?.(`${path} is compressed, so secrets inside it are not found`);
}

/** Passes a file's content on with its secrets masked, and adds what it found to `findings`. */
export async function* scrubbedChunks(
  chunks: AsyncIterable<Buffer>,
  scan: Scan,
  findings: AttachmentFinding[],
): AsyncGenerator<Buffer> {
  const scanner = await createScanner(await loadScanRules(scan.dir));
  let window = Buffer.alloc(0);
  let firstLine = 1;
  let checked = false;

  /** Masks the secrets that start before `limit`. One that starts later may still be incomplete. */
  function scrub(limit: number): void {
    if (!checked) checkKind(window, scan);
    checked = true;
    let [line, counted] = [firstLine, 0];
    for (const { ruleId, start, end } of scanner.scan(window, scan.path)) {
      line += countLines(window, counted, start);
      counted = start;
      if (start >= limit || scanner.isAllowed(scan.path, ruleId, line)) continue;
      mask(window, start, end);
      findings.push({ ruleId, line });
    }
  }

  for await (const chunk of chunks) {
    window = Buffer.concat([window, chunk]);
    if (window.length < 4 * MAX_SECRET_SPAN) continue;
    scrub(window.length - MAX_SECRET_SPAN);
    // Keep twice the longest secret's length, so that the next scan also sees the text before a secret.
    const done = window.length - 2 * MAX_SECRET_SPAN;
    firstLine += countLines(window, 0, done);
    if (!scan.blocks || findings.length === 0) yield window.subarray(0, done);
    window = window.subarray(done);
  }
  scrub(window.length);
  if (scan.blocks && findings.length > 0) {
    const listed = findings
      .slice(0, MOST_LISTED)
      .map(({ ruleId, line }) => `${scan.path.replaceAll("\n", "\\n")}:${ruleId}:${line}`);
    throw new BentoError(
      "SECRETS_FOUND",
      ["Nothing was attached, because these look like secrets:", ...listed].join("\n"),
      {
        hint: "Remove them, copy false alarms into .gitleaksignore, or set `secrets.mode: scrub` in bento.yaml.",
      },
    );
  }
  yield window;
}
