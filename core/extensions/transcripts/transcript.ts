import { closeSync, openSync, readSync } from "node:fs";
import { toNative } from "../../fs/names.ts";
import { readRange, statOf, textOf } from "../files.ts";

const CHUNK_BYTES = 256 * 1024;
const MAX_LINE_BYTES = 256 * 1024 * 1024;
const NEWLINE = 0x0a;

/** An object from a file that nothing has validated. */
export type Json = Record<string, unknown>;

export type ContentBlock =
  | { type: "text"; text: string }
  | { type: "thinking"; thinking: string }
  | { type: "tool_use"; toolUseId?: string | undefined; name?: string | undefined; input?: unknown }
  | { type: "tool_result"; forToolUseId?: string | undefined; output: string; isError?: boolean | undefined }
  | { type: "image" };

/** One turn of a conversation, in the same shape for every agent. */
export interface Message {
  role: "user" | "assistant" | "tool";
  content: ContentBlock[];
  timestamp?: string | undefined;
  model?: string | undefined;
}

export function objectOf(value: unknown): Json {
  return typeof value === "object" && value !== null && !Array.isArray(value) ? (value as Json) : {};
}

export function listOf(value: unknown): Json[] {
  return Array.isArray(value) ? value.map(objectOf) : [];
}

export function stringOf(value: unknown): string | undefined {
  return typeof value === "string" ? value : undefined;
}

/** The object in a JSON text; an empty one if there is none. */
export function parseObject(text: unknown): Json {
  try {
    return typeof text === "string" ? objectOf(JSON.parse(text)) : {};
  } catch {
    return {};
  }
}

/** An ISO time from a date text or from milliseconds. */
export function timeOf(value: unknown): string | undefined {
  const time = typeof value === "string" || typeof value === "number" ? new Date(value) : undefined;
  return time && time.getTime() > 0 ? time.toISOString() : undefined;
}

/** A file's lines from `start`, each with its newline if it has one, in bounded memory. */
export function* linesOf(path: string, start = 0): Generator<Buffer> {
  const fd = openSync(toNative(path), "r");
  try {
    let pending: Buffer[] = [];
    for (let position = start; ; ) {
      const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
      const chunk = buffer.subarray(0, readSync(fd, buffer, 0, CHUNK_BYTES, position));
      if (chunk.length === 0) break;
      position += chunk.length;
      let from = 0;
      for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, from)) {
        const tail = chunk.subarray(from, end + 1);
        yield pending.length > 0 ? Buffer.concat([...pending, tail]) : tail;
        pending = [];
        from = end + 1;
      }
      if (from < chunk.length) pending.push(chunk.subarray(from));
      if (pending.length * CHUNK_BYTES > MAX_LINE_BYTES) throw new Error("a line is longer than 256 MB");
    }
    if (pending.length > 0) yield Buffer.concat(pending);
  } finally {
    closeSync(fd);
  }
}

/** A session file's entries: the lines of a log, or a `.json` file's one object. */
export function* entriesIn(path: string): Generator<Json> {
  if (path.endsWith(".json")) yield parseObject(textOf(path));
  else for (const line of linesOf(path)) yield parseObject(line.toString());
}

/** The first entry of a log; an empty one if it cannot be read. */
export function headerOf(path: string): Json {
  try {
    if (!statOf(path)?.isFile()) return {};
    const start = readRange(path, 0, 32 * 1024);
    if (start.includes(NEWLINE)) return parseObject(start.toString("utf8", 0, start.indexOf(NEWLINE)));
    const [first] = linesOf(path);
    return parseObject(first?.toString());
  } catch {
    return {};
  }
}

/** Content in the shapes that the Anthropic, OpenAI and Gemini APIs use. */
export function blocksOf(content: unknown): ContentBlock[] {
  if (typeof content === "string") return content ? [{ type: "text", text: content }] : [];
  return listOf(content).flatMap((block): ContentBlock | [] => {
    if (typeof block.text === "string") return block.text ? { type: "text", text: block.text } : [];
    if (typeof block.thinking === "string") return { type: "thinking", thinking: block.thinking };
    if (block.type === "tool_use" || block.type === "toolCall") {
      return toolUse(block.id, block.name, block.input ?? block.arguments);
    }
    if (block.type === "tool_result") return toolResult(block.tool_use_id, block.content, block.is_error);
    return stringOf(block.type)?.includes("image") || block.inlineData ? { type: "image" } : [];
  });
}

export function toolUse(id: unknown, name: unknown, input: unknown): ContentBlock {
  return { type: "tool_use", toolUseId: stringOf(id), name: stringOf(name), input };
}

export function toolResult(id: unknown, content: unknown, isError?: unknown): ContentBlock {
  const output = textIn(blocksOf(content));
  return { type: "tool_result", forToolUseId: stringOf(id), output, isError: isError === true || undefined };
}

export function textIn(content: ContentBlock[]): string {
  return content.flatMap((block) => (block.type === "text" ? block.text : [])).join("\n");
}

/** A message as a list of one, or of none when the role is not part of the conversation. */
export function messageFrom(role: unknown, content: ContentBlock[], time?: unknown, model?: unknown): Message[] {
  if (role !== "user" && role !== "assistant" && role !== "tool") return [];
  return [{ role, content, timestamp: timeOf(time), model: stringOf(model) }];
}
