import { createHash, randomBytes } from "node:crypto";
import { PassThrough } from "node:stream";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { expect, test } from "vitest";
import { multiplex } from "../../core/channels.ts";
import { drawingOnly, textOnly, withoutQueries } from "../../core/control-sequences.ts";

function pair(onOpen) {
  const [there, back] = [new PassThrough(), new PassThrough()];
  multiplex(there, back, onOpen);
  return { client: multiplex(back, there), back };
}
const hash = (bytes) => createHash("sha256").update(bytes).digest("hex");

test("a channel that nobody reads holds up neither another channel nor much memory", async () => {
  const data = randomBytes(20_000_000);
  const { client, back } = pair((channel, { echo }) => (echo ? channel.pipe(channel) : channel.end(data)));
  back.write("a login shell's greeting\n");
  const unread = client.open({});
  expect(hash(await buffer(client.open({ echo: true }).end(data)))).toBe(hash(data));
  expect(unread.readableLength).toBeLessThan(3_000_000);
  expect(hash(await buffer(unread))).toBe(hash(data));
});

test("a sender that ignores the window is cut off", async () => {
  const { client, back } = pair(() => {});
  const channel = client.open({});
  const frame = `@bento 1 d ${randomBytes(90_000).toString("base64")}\n`;
  for (let count = 0; count < 200; count++) back.write(frame);
  await expect.poll(() => channel.destroyed).toBe(true);
});

const ESC = "\x1b";
const OUTPUT =
  `${ESC}[2J${ESC}[31mred${ESC}[0m${ESC}[2Cé\r\n${ESC}]52;c;c2VjcmV0\x07${ESC}]0;title${ESC}\\${ESC}[6n` +
  `${ESC}P$q"p${ESC}\\50%\r100%\r\n${ESC}[21t\u009b2Jend`;

test.each([
  ["a log", () => textOnly({ colour: true }), `${ESC}[31mred${ESC}[0m  é\n50%\n100%\n2Jend`],
  ["a log without colour", () => textOnly({ colour: false }), "red  é\n50%\n100%\n2Jend"],
  [
    "the user's terminal",
    drawingOnly,
    `${ESC}[2J${ESC}[31mred${ESC}[0m${ESC}[2Cé\r\n${ESC}]0;title${ESC}\\${ESC}[6n50%\r100%\r\n2Jend`,
  ],
])("%s gets the same text however the output is split", (_name, makeFilter, expected) => {
  const bytes = Buffer.from(OUTPUT);
  const property = fc.property(fc.array(fc.nat(bytes.length)), (cuts) => {
    const [filter, ends] = [makeFilter(), [...cuts.sort((a, b) => a - b), bytes.length]];
    expect(ends.map((end, at) => filter(bytes.subarray(ends[at - 1] ?? 0, end))).join("")).toBe(expected);
  });
  fc.assert(property, { seed: 1 });
});

test("no arrangement of fragments gets a clipboard sequence or a cursor move through", () => {
  const fragments = fc.constantFrom(ESC, "]", "52;", "[", "6n", "2J", "\x07", "\\", "P", "\u009d", "\x00", "t", "0;");
  const property = fc.property(fc.array(fragments, { maxLength: 14 }), (parts) => {
    const through = (filter) => parts.map((part) => filter(Buffer.from(part))).join("");
    expect(through(drawingOnly()).replaceAll("\x00", "")).not.toContain(`${ESC}]52;`);
    expect(through(textOnly({ colour: false }))).not.toContain(ESC);
  });
  fc.assert(property, { seed: 1, numRuns: 3_000 });
});

test("viewers do not see the queries that the emulator answers", () => {
  const queries = ["[6n", "[c", "[>c", "[?u", "[?2026$p", "[>0q", "]11;?\x07"].map((rest) => ESC + rest).join("");
  expect(withoutQueries(() => {})(Buffer.from(`a${queries}${ESC}[?25lb`))).toBe(`a${ESC}[?25lb`);
});
