// What `--agent` needs of each side.
import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { BentoError, messageOf } from "../../core/errors.ts";
import { runnableAgent, settingsFilesOf } from "../../core/extensions/agents/programs/index.ts";
import { giveIdentity, readIdentity } from "../../core/extensions/git/identity.ts";
import { type Host, openHost } from "../../core/extensions/host.ts";
import { writeFileAtomic } from "../../core/fs/atomic.ts";
import type { Env } from "../../core/operation.ts";
import { extensionContext } from "../../core/workspace/scan.ts";
import { readPrompt } from "../../sidecar/workload/agent.ts";
import type { LaunchRecord } from "../../sidecar/workload/launch-record.ts";
import type { Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

const USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const VERSION_TIMEOUT_MS = 120_000;

export function hostOf(side: OwnSide): Host {
  return openHost(extensionContext(workspaceOf(side), side));
}

/** The agent that a launch runs or has installed. */
export function agentOf(record: LaunchRecord | undefined): Replies["hello"]["agent"] {
  const {
    BENTO_AGENT: name,
    BENTO_AGENT_VERSION: version,
    BENTO_AGENT_VARIABLES: given,
  } = record?.launch.sidecarEnv ?? {};
  return name && version ? { name, version, variables: given ? given.split(",") : [] } : undefined;
}

export async function describeAgent(
  side: OwnSide,
  { name }: Requests["describeAgent"],
): Promise<Replies["describeAgent"]> {
  const { program } = await runnableAgent(name);
  return {
    answers: program.readAnswers?.(hostOf(side)) ?? {},
    identity: await readIdentity(side.dir, side.env),
    prompt: side.sandbox ? readPrompt(side.dir, side.env) : undefined,
  };
}

export async function findAgent(
  side: OwnSide,
  { name, version }: Requests["findAgent"],
): Promise<Replies["findAgent"]> {
  const { program } = await runnableAgent(name);
  const dir = join(hostOf(side).home, ".cache", "bento", "agents", `${name}-${version}`);
  try {
    mkdirSync(dir, { recursive: true });
  } catch (cause) {
    throw new BentoError("IO", `${name} needs a home that its user may write: ${messageOf(cause)}`, {
      hint: "Use an image in which this user has one.",
    });
  }
  const inherited = side.env.PATH ?? USUAL_PATH;
  // The image may have this version itself. `bin/bento` is the last file of an installation.
  const isInstalled = existsSync(join(dir, "bin", "bento"));
  const path = isInstalled ? `${dirname(join(dir, "libexec", program.executable))}:${inherited}` : inherited;
  const libc = libcHere();
  return {
    dir,
    path,
    problem: await problemWith(name, version, { ...side.env, PATH: path }),
    architecture: process.arch === "arm64" ? "arm64" : "x64",
    libc,
  };
}

function libcHere(): Replies["findAgent"]["libc"] {
  if (existsSync("/lib64/ld-linux-x86-64.so.2") || existsSync("/lib/ld-linux-aarch64.so.1")) return "glibc";
  return existsSync("/lib") && readdirSync("/lib").some((file) => file.startsWith("ld-musl-")) ? "musl" : undefined;
}

async function problemWith(name: string, version: string, env: Env): Promise<string | undefined> {
  try {
    const { stdout } = await promisify(execFile)(name, ["--version"], { env, cwd: "/", timeout: VERSION_TIMEOUT_MS });
    return stdout.split(/\s+/).includes(version) ? undefined : `it is version ${stdout.trim().slice(0, 100)}`;
  } catch (error) {
    return messageOf(error).trim().slice(0, 1000);
  }
}

export async function setUpAgent(side: OwnSide, request: Requests["setUpAgent"]): Promise<Replies["setUpAgent"]> {
  const runnable = await runnableAgent(request.name);
  const host = hostOf({ ...side, env: { ...side.env, ...request.env } });
  for (const { stored, file } of settingsFilesOf(host, runnable)) {
    const text = request.settings[stored];
    if (text !== undefined && !existsSync(file)) writeFileAtomic(file, text, { mode: 0o600 });
  }
  giveIdentity(host.home, request.identity);
  return { question: runnable.program.writeAnswers?.(host, request.answers) };
}
