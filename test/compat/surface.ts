// Everything that a program may rely on, as one line for each fact. A later build must have every line.
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { writeTree } from "../support/tree.ts";
import { ROOT } from "./machine.ts";
import { SESSION, writeApp } from "./workspace.ts";

function* commandFacts(command, name) {
  yield name;
  for (const alias of command.aliases()) yield `${name} alias ${alias}`;
  for (const [index, { required, variadic }] of command.registeredArguments.entries()) {
    yield `${name} argument ${index}`;
    if (!required) yield `${name} argument ${index} is optional`;
    if (variadic) yield `${name} argument ${index} repeats`;
  }
  for (const { long, short, required, optional } of command.options) {
    for (const flag of [long, short].filter(Boolean)) {
      if (required || optional) yield `${name} ${flag} VALUE`;
      if (!required) yield `${name} ${flag}`;
    }
  }
  for (const child of command.commands) yield* commandFacts(child, `${name} ${child.name()}`);
}

function* fieldFacts(value, path) {
  if (value === null) return;
  yield `${path}: ${Array.isArray(value) ? "array" : typeof value}`;
  if (Array.isArray(value)) for (const item of value) yield* fieldFacts(item, `${path}[]`);
  else if (typeof value === "object") for (const key in value) yield* fieldFacts(value[key], `${path}.${key}`);
}

function* settingFacts(schema, path) {
  yield path;
  for (const value of schema.enum ?? []) yield `${path} = ${value}`;
  for (const [key, child] of Object.entries(schema.properties ?? {})) yield* settingFacts(child, `${path}.${key}`);
  const { anyOf = [], oneOf = [], items, additionalProperties } = schema;
  for (const child of [...anyOf, ...oneOf, items, additionalProperties]) if (child) yield* settingFacts(child, path);
}

const sorted = (facts) => [...new Set(facts)].sort();

/** Commands and flags, hidden ones too; exit codes; and the library's values and types. */
export async function declaredSurface(checkout) {
  const { buildProgram } = await import(join(checkout, "cli/program.ts"));
  const { exitCodes } = await import(join(checkout, "core/errors.ts"));
  const library = await import(join(checkout, "dist/index.js"));
  const lists = readFileSync(join(checkout, "index.ts"), "utf8").matchAll(/export (?:type )?\{(.*?)\}/gs);
  return sorted([
    ...commandFacts(await buildProgram(), "bento"),
    ...Object.entries(exitCodes).map(([code, exit]) => `exit ${code} = ${exit}`),
    ...Object.entries(library).map(([name, value]) => `export ${name}: ${typeof value}`),
    ...[...lists].flatMap(([, list]) => list.match(/\w+(?=\s*(,|$))/g).map((name) => `export ${name}`)),
  ]);
}

/** The fields of what commands print with `--json` and of what the control socket answers, found by using them. */
export async function observedSurface(machine) {
  const facts = [];
  async function use(name, ...args) {
    const { stdout, stderr } = await machine.start([machine.binary, "--json", ...name.split(" "), ...args], {
      cwd: "app",
    }).done;
    if (!stdout) throw new Error(`bento ${name} printed nothing:\n${stderr}`);
    const result = JSON.parse(stdout);
    facts.push(...fieldFacts(result, `json ${name} `));
    return result;
  }
  const edit = (content) => writeTree(machine.path("app"), { "src/naïve.js": content });

  await writeApp(machine, { ".env": "MODE=test\n" });
  await use("init", "--task", "greet");
  await use("save"); // Stopped by the token, which shows the fields of an error.
  const { publicKey } = await use("keys generate", "--name", "default");
  await use("keys list");
  await use("recipients add", "me", publicKey);
  await use("recipients list");
  await use("env set", "MODE", "test");
  await use("env set", "WHO", "--source", "exec", "--command", "echo me");
  await use("env show", "--resolve");
  await use("env export");
  await use("save", "--unattended", "-m", "first", "--tag", "start");
  edit("two\n");
  await use("diff", "--patch");
  await use("status");
  await use("save", "--unattended");
  await use("tag", "cp-2", "good");
  await use("attach", "cp-2", "package.json", "--type", "application/json");
  await use("attachment", "cp-2", "package.json", "--output", `${ROOT}/attached.json`);
  await use("list");
  await use("inspect", "--files", "--sessions", "--referrers");
  await use("cat", "cp-1", "package.json");
  await use("sessions");
  await use("sessions inspect", SESSION);
  await use("secrets export", "cp-2");
  await use("push", `file://${ROOT}/pushed`, "--include-secrets");
  await use("pull", `file://${ROOT}/pushed`);
  await use("status");
  edit("three\n");
  await use("open --dry-run", "cp-1");
  await use("open", "cp-1");
  await use("fork", "cp-2", `${ROOT}/fork`);
  await use("trust --list");
  await use("verify");
  await use("migrate --dry-run", ".", `${ROOT}/moved`);
  await use("migrate", ".", `${ROOT}/moved`);
  await use("gc", "--keep-last", "1", "--dry-run");
  await use("add", "docs", "CLAUDE.md");
  await use("env unset", "WHO");
  await use("recipients remove", "me");
  facts.push(...settingFacts(await machine.json(["schema"]), "bento.yaml "));

  // `retire` and `stop` each end a watch.
  const socketFacts = (calls) => callWatch(machine, calls, () => edit(`${calls.length}\n`));
  facts.push(
    ...(await socketFacts([
      ["save", { message: "by socket", tag: "socket", unattended: true, skipHooks: true, only: ["project"] }],
      ["status", {}],
      ["freeze", { leaseMs: 60_000 }],
      ["thaw", {}],
      ["deadline", { at: Date.now() + 3_600_000 }],
      ["unknown", {}],
      ["stop", {}],
    ])),
    ...(await socketFacts([["retire", { endWorkload: false }]])),
  );
  return sorted(facts);
}

async function callWatch(machine, calls, edit) {
  const watch = machine.start([machine.binary, "watch", "--debounce", "600"], { cwd: "app" });
  try {
    const call = await controlSocket(machine, watch.child);
    while ((await call("status", {})).result.state !== "watching") await sleep(25);
    edit();
    const facts = [];
    for (const [method, params] of calls) {
      const reply = await call(method, params);
      // Whether a change is waiting at this moment is a matter of timing.
      delete reply.result?.unsavedSince;
      delete reply.result?.unpushedSince;
      facts.push(`socket ${method} ${reply.error ? "fails" : "succeeds"}`, ...fieldFacts(reply, `socket ${method} `));
    }
    return facts;
  } finally {
    watch.child.kill("SIGKILL");
    await watch.done;
    for (const name of readdirSync(machine.path("run"))) rmSync(machine.path("run", name), { recursive: true });
  }
}

async function controlSocket(machine, child) {
  const find = () => readdirSync(machine.path("run"), { recursive: true }).find((name) => name.endsWith(".sock"));
  while (!find() && child.exitCode === null) await sleep(25);
  const path = machine.path("run", find());
  return async (method, params) => {
    const socket = connect(path);
    await once(socket, "connect");
    socket.write(`${JSON.stringify({ version: 1, method, params })}\n`);
    return JSON.parse(await text(socket));
  };
}
