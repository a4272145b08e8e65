import { PassThrough } from "node:stream";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { connectEndpoint } from "../../controller/engine/client.ts";
import { BentoError, exitCodes } from "../../core/errors.ts";
import type { Method } from "../../endpoint/protocol.ts";
import { replySchemas } from "../../endpoint/replies.ts";
import { MAX_OUTPUT_BYTES } from "../../providers/provider.ts";

const digest = `sha256:${"a".repeat(64)}`;
const line = (message: object) => `${JSON.stringify({ bento: 2, id: 1, ...message })}\n`;

/** A sandbox that prints `stdout` and exits, in one piece or streamed in several. */
const transports = {
  buffered: (stdout: string) => ({ exec: async () => ({ exitCode: 3, stdout, stderr: "last words" }) }),
  streamed: (text: string) => ({
    exec: () => Promise.reject(new Error("a sandbox with streams needs no exec")),
    async spawn() {
      const [stdin, stdout, stderr] = [new PassThrough(), new PassThrough(), new PassThrough()];
      stdin.once("data", () => {
        stderr.end("last words");
        stdout.write(text.slice(0, 7));
        setImmediate(() => stdout.end(text.slice(7)));
      });
      return { stdin, stdout, stderr, wait: async () => 3 };
    },
  }),
};

describe.each(Object.entries(transports))("over %s commands", (_name, sandboxPrinting) => {
  function ask(method: Method, stdout: string, operation = {}) {
    const context = { dir: "/workspace", env: {}, transferId: "t" };
    const endpoint = connectEndpoint({
      sandbox: sandboxPrinting(stdout),
      engineCommand: ["bento"],
      label: "x://a",
      context,
    });
    return endpoint.call(method, {}, operation).finally(() => endpoint.close());
  }

  test("passes over a login shell's chatter, and hands on notes", async () => {
    const notes: string[] = [];
    const stdout = `Welcome!\n${line({ note: "hi" })}${line({ id: 9, result: { equal: false } })}${line({ result: { equal: true, extra: 1 } })}`;
    expect(await ask("compare", stdout, { onNote: (note) => notes.push(note) })).toEqual({ equal: true });
    expect(notes).toEqual(["hi"]);
  });

  test("takes silence for a failure, and gives the engine's last words", async () => {
    await expect(ask("finish", "")).rejects.toThrow("ended without an answer: last words");
  });

  test("keeps an error's code only if it is one of ours", async () => {
    const error = (code: string) => line({ error: { code, message: "no" } });
    await expect(ask("finish", error("DISK_FULL"))).rejects.toMatchObject({ code: "DISK_FULL", message: "x://a: no" });
    await expect(ask("finish", error("constructor"))).rejects.toMatchObject({ code: "PROVIDER" });
  });

  test.each([
    ["lacks", { blobs: [{ digest: "sha256:../../etc/passwd", size: 1 }] }, "blobs.0.digest"],
    ["lacks", { blobs: [{ digest, size: -1 }] }, "blobs.0.size"],
    ["resolve", { digest, workspaceId: "../keys" }, "workspaceId"],
    ["open", { digest, backup: { workspaceId: "w", digest, tag: "a; rm -rf ~", created: true } }, "backup.tag"],
  ])("refuses a bad answer to %s", async (method, result, where) => {
    await expect(ask(method, line({ result }))).rejects.toThrow(`wrong value at ${where}`);
  });

  test("gives a valid reply or a BentoError, whatever is printed", async () => {
    const keys = fc.constantFrom("digest", "blobs", "equal", "token", "unfrozen", "left", "dir", "__proto__");
    const result = fc.dictionary(keys, fc.oneof(fc.jsonValue(), fc.constantFrom(digest, [], true)));
    const output = fc.oneof(
      fc.string().map((text) => `{"bento":${text}\n`),
      fc.record({ result }).map(line),
      fc
        .record({ error: fc.jsonValue(), progress: fc.jsonValue(), note: fc.jsonValue() }, { requiredKeys: [] })
        .map(line),
    );
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(...Object.keys(replySchemas)), output, async (method, stdout) => {
        const outcome = await ask(method, stdout).catch((error) => error);
        if (outcome instanceof Error) {
          expect(outcome).toBeInstanceOf(BentoError);
          expect(Object.keys(exitCodes).filter((code) => code !== "INTERNAL")).toContain(outcome.code);
        } else expect(replySchemas[method].parse(outcome)).toEqual(outcome);
      }),
      { seed: 11, numRuns: 400 },
    );
  });
});

test("an endless line is cut off", async () => {
  const sandbox = transports.streamed("x".repeat(MAX_OUTPUT_BYTES + 8));
  const endpoint = connectEndpoint({
    sandbox,
    engineCommand: [],
    label: "x://a",
    context: { dir: "", env: {}, transferId: "t" },
  });
  await expect(endpoint.call("finish", {}, {})).rejects.toMatchObject({ code: "LIMIT" });
});
