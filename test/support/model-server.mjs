// A stand-in for the model APIs that agent clients call. It answers every prompt with one word, but one that holds
// RUN{command} first with a call of the client's shell tool.
// As a program, it runs the command in its arguments with itself listening on loopback, and appends each request's
// body to $MODEL_LOG.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { appendFileSync } from "node:fs";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";

const text = "Noted.";
const usage = { input_tokens: 1, output_tokens: 1, total_tokens: 2 };
const chunk = (delta, finish_reason) => ({ id: "c", model: "mock", choices: [{ index: 0, delta, finish_reason }] });
const candidates = [{ content: { role: "model", parts: [{ text }] }, finishReason: "STOP" }];

/** The call that the last prompt asks for, unless it has been made. */
function callFor(body) {
  const { messages, input, tools = [] } = body.startsWith("{") ? JSON.parse(body) : {};
  const name = tools.map((tool) => tool.name ?? tool.function?.name).find((one) => /^(bash|exec_command)$/i.test(one));
  const history = JSON.stringify(messages ?? input ?? []);
  const asked = [...history.matchAll(/RUN\{(.*?)\}/g)].at(-1);
  if (!name || !asked || /"(tool_use|function_call|tool_calls)"/.test(history.slice(asked.index))) return undefined;
  const given =
    name === "exec_command" ? { cmd: asked[1], yield_time_ms: 300_000 } : { command: asked[1], description: "step" };
  return { name, arguments: JSON.stringify(given) };
}

function eventsFor(url, body) {
  const [id, call] = [randomBytes(8).toString("hex"), callFor(body)];
  if (url.includes("/chat/completions")) {
    const delta = call ? { tool_calls: [{ index: 0, id, type: "function", function: call }] } : { content: text };
    return [chunk({ role: "assistant", ...delta }, null), chunk({}, call ? "tool_calls" : "stop")];
  }
  if (url.includes("streamGenerateContent")) return [{ candidates }];
  if (url.includes("/responses")) {
    const item = call
      ? { type: "function_call", call_id: id, ...call }
      : { type: "message", id: `msg_${id}`, role: "assistant", content: [{ type: "output_text", text }] };
    return [
      { type: "response.created", response: { id } },
      { type: "response.output_item.done", item },
      { type: "response.completed", response: { id, usage } },
    ];
  }
  if (/\/messages(\?|$)/.test(url)) {
    const message = { id: `msg_${id}`, type: "message", role: "assistant", model: "mock", content: [], usage };
    const block = call
      ? { type: "tool_use", id: `toolu_${id}`, name: call.name, input: {} }
      : { type: "text", text: "" };
    const delta = call ? { type: "input_json_delta", partial_json: call.arguments } : { type: "text_delta", text };
    return [
      { type: "message_start", message },
      { type: "content_block_start", index: 0, content_block: block },
      { type: "content_block_delta", index: 0, delta },
      { type: "content_block_stop", index: 0 },
      { type: "message_delta", delta: { stop_reason: call ? "tool_use" : "end_turn" }, usage },
      { type: "message_stop" },
    ];
  }
}

/** `onRequest` gets each request and its body. The caller makes it listen. */
export function modelServer(onRequest) {
  return createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray().catch(() => [])).toString();
    onRequest(request, body);
    const events = request.method === "POST" && eventsFor(request.url, body);
    if (request.url.includes(":generateContent")) return response.end(JSON.stringify({ candidates }));
    if (!events) return response.writeHead(404).end("{}");
    response.writeHead(200, { "content-type": "text/event-stream" });
    for (const event of events) {
      response.write(`${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`);
    }
    response.end();
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  // The port can be fixed because each run has a network namespace to itself.
  modelServer((_request, body) => appendFileSync(process.env.MODEL_LOG, `${body}\n`)).listen(8080, "127.0.0.1", () => {
    const [command, ...args] = process.argv.slice(2);
    spawn(command, args, { stdio: "inherit" }).on("exit", (code) => process.exit(code ?? 1));
  });
}
