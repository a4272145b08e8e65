import { readFileSync } from "node:fs";
import type { ServerResponse } from "node:http";
import { createRequire } from "node:module";
import { pipeline } from "node:stream/promises";
import { fromJsonString, toJson } from "@bufbuild/protobuf";
import { fileDesc, serviceDesc } from "@bufbuild/protobuf/codegenv2";
import type Docker from "dockerode";
import { type ContainerProcess, readAll, runIn, spawnIn } from "./containers.ts";
import { type Call, HttpError, sendJson } from "./http.ts";

/** The part of an E2B sandbox that envd, the daemon inside it, works with. */
export interface Guest {
  container: Docker.Container;
  env: Record<string, string>;
  processes: Map<number, ContainerProcess>;
  /** Open responses, which a pause or a kill cuts. */
  connections: Set<ServerResponse>;
}

interface StartRequest {
  process: { cmd: string; args?: string[]; envs?: Record<string, string>; cwd?: string };
  stdin?: boolean;
}

interface ProcessRequest {
  process: { pid: number };
  input?: { stdin: string };
  signal?: string;
}

const DEFAULT_USER = "user";

/** envd's own protobuf schema, which the SDK embeds but does not export. */
const processService = (() => {
  const sdk = readFileSync(createRequire(import.meta.url).resolve("e2b"), "utf8");
  const descriptor = /"(ChVwcm9jZXNzL3Byb2Nlc3MucHJvdG8[\w+/=]+)"/.exec(sdk)?.[1];
  if (!descriptor) throw new Error("The e2b package no longer embeds process.proto");
  return serviceDesc(fileDesc(descriptor), 0);
})();

function parseRequest<T>(method: string, json: Buffer): T {
  const schema = processService.methods.find(({ name }) => name === method)?.input;
  if (!schema) throw new HttpError(404, `no method ${method}`);
  return toJson(schema, fromJsonString(schema, json.toString())) as T;
}

export async function serveEnvd(guest: Guest, call: Call, options: { clockRate: number }): Promise<void> {
  if (call.route === "GET /health") return sendJson(call.response, 204);
  if (call.route === "GET /files") return download(guest, call);
  if (call.route === "POST /files") return upload(guest, call);
  const method = /^POST \/process\.Process\/(\w+)$/.exec(call.route)?.[1];
  if (!method) throw new HttpError(404, `no route ${call.route}`);
  const body = await readAll(call.request);
  if (method === "Start") return start(guest, call, parseRequest(method, body.subarray(5)), options.clockRate);

  const { process, input, signal } = parseRequest<ProcessRequest>(method, body);
  const child = guest.processes.get(process.pid);
  if (!child) return sendJson(call.response, 404, { code: "not_found", message: `process ${process.pid} not found` });
  if (method === "SendInput") child.stdin.write(Buffer.from(input?.stdin ?? "", "base64"));
  else if (method === "CloseStdin") child.stdin.end();
  else if (method === "SendSignal") await kill(guest, process.pid, signal === "SIGNAL_SIGTERM" ? "TERM" : "KILL");
  else throw new HttpError(501, `${method} is not part of the stand-in`);
  sendJson(call.response, 200, {});
}

async function kill(guest: Guest, pid: number, signal: string): Promise<void> {
  await runIn(guest.container, ["kill", `-${signal}`, String(pid)], { user: "root" });
}

async function start(guest: Guest, { request, response }: Call, body: StartRequest, clockRate: number): Promise<void> {
  const basic = request.headers.authorization?.replace("Basic ", "");
  const user = basic ? Buffer.from(basic, "base64").toString().replace(/:$/, "") : DEFAULT_USER;
  const { cmd, args = [], envs, cwd } = body.process;
  const child = await spawnIn(guest.container, ["sh", "-c", 'printf %010d $$; exec "$@"', "sh", cmd, ...args], {
    user,
    cwd: cwd ?? (user === "root" ? "/root" : `/home/${user}`),
    env: { USER: user, ...guest.env, ...envs },
  });
  if (!body.stdin) child.stdin.end();
  const pid = await new Promise<number>((resolve) => {
    child.stdout.once("readable", () => resolve(Number(String(child.stdout.read(10)))));
  });
  guest.processes.set(pid, child);

  const send = (message: unknown, flag = 0): void => {
    const json = Buffer.from(JSON.stringify(message));
    const header = Buffer.from([flag, 0, 0, 0, 0]);
    header.writeUInt32BE(json.length, 1);
    if (!response.destroyed && !response.writableEnded) response.write(Buffer.concat([header, json]));
  };
  response.writeHead(200, { "content-type": "application/connect+json" });
  send({ event: { start: { pid } } });

  // The request's deadline kills the process. A client that merely disconnects does not.
  const timeoutMs = Number(request.headers["connect-timeout-ms"] ?? 0) / clockRate;
  const expire = (): void => {
    send({ error: { code: "deadline_exceeded", message: "context deadline exceeded" } }, 2);
    response.end();
    kill(guest, pid, "KILL").catch(() => {});
  };
  const timer = timeoutMs > 0 ? setTimeout(expire, timeoutMs) : undefined;
  try {
    const forward = async (name: "stdout" | "stderr"): Promise<void> => {
      for await (const chunk of child[name]) send({ event: { data: { [name]: chunk.toString("base64") } } });
    };
    const [exitCode] = await Promise.all([child.exitCode, forward("stdout"), forward("stderr")]);
    const status = `exit status ${exitCode}`;
    send({
      event: { end: exitCode === 0 ? { exited: true, status } : { exitCode, exited: true, status, error: status } },
    });
    send({}, 2);
    response.end();
  } finally {
    clearTimeout(timer);
    guest.processes.delete(pid);
  }
}

async function download(guest: Guest, { url, response }: Call): Promise<void> {
  const path = url.searchParams.get("path") ?? "";
  const size = await runIn(guest.container, ["stat", "-L", "-c", "%s", path], { user: "root" });
  if (size.exitCode !== 0) throw new HttpError(404, `path '${path}' does not exist`);
  const child = await spawnIn(guest.container, ["cat", path], { user: "root" });
  child.stdin.end();
  response.writeHead(200, { "content-type": "application/octet-stream", "content-length": size.stdout.trim() });
  await pipeline(child.stdout, response);
}

/** Like envd: makes the parents and the file as root, gives them to the user, and overwrites in place. */
const WRITE_FILE = `
make_dir() { [ -d "$1" ] || { make_dir "$(dirname "$1")" "$2" && mkdir "$1" && chown "$2:" "$1"; }; }
make_dir "$(dirname "$1")" "$2" && cat > "$1" && chown "$2:" "$1"`;

async function upload(guest: Guest, { url, request, response }: Call): Promise<void> {
  const path = url.searchParams.get("path") ?? "";
  const user = url.searchParams.get("username") ?? DEFAULT_USER;
  const type = request.headers["content-type"] ?? "";
  const child = await spawnIn(guest.container, ["sh", "-c", WRITE_FILE, "sh", path, user], { user: "root" });
  const boundary = /^multipart\/form-data; boundary=(.+)$/.exec(type)?.[1];
  await pipeline(boundary ? fileInForm(request, boundary) : request, child.stdin);
  const [stderr, exitCode] = await Promise.all([readAll(child.stderr), child.exitCode]);
  if (exitCode !== 0) throw new HttpError(stderr.includes("No space") ? 507 : 500, stderr.toString());
  sendJson(response, 200, [{ name: path.split("/").at(-1), path, type: "file" }]);
}

/** Streams a form's only file. The runtime's own parser checks everything around the file's content. */
async function* fileInForm(request: AsyncIterable<Buffer>, boundary: string): AsyncGenerator<Buffer> {
  const tailBytes = `\r\n--${boundary}--\r\n`.length;
  let head: Buffer | undefined;
  let pending: Buffer = Buffer.alloc(0);
  for await (const chunk of request) {
    pending = Buffer.concat([pending, chunk]);
    if (!head && pending.includes("\r\n\r\n")) {
      head = pending.subarray(0, pending.indexOf("\r\n\r\n") + 4);
      pending = pending.subarray(head.length);
    }
    if (!head || pending.length <= tailBytes) continue;
    yield pending.subarray(0, -tailBytes);
    pending = pending.subarray(-tailBytes);
  }
  const headers = { "content-type": `multipart/form-data; boundary=${boundary}` };
  const form = await new Response(Buffer.concat([head ?? Buffer.alloc(0), pending]), { headers }).formData();
  if (!(form.get("file") instanceof Blob)) throw new HttpError(400, "the form has no file");
}
