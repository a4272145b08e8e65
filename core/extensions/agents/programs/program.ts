import type { Env } from "../../../operation.ts";
import type { Host } from "../../host.ts";
import type { Json } from "../../transcripts/transcript.ts";

/** What a sandbox can run. Without a `libc`, that is static programs only. */
export interface LinuxPlatform {
  architecture: "x64" | "arm64";
  libc?: "glibc" | "musl" | undefined;
}

/** The npm package that holds an agent's build for one platform. */
export interface ProgramPackage {
  /** For `npm pack`. */
  spec: string;
  /** Its folder in node_modules. */
  installedAs: string;
  /** The folder in the package whose files the program needs. */
  root: string;
}

/** One conversation of an agent's, as it is on this machine. */
export interface Conversation {
  id: string;
  file: string;
}

/** How an agent is started. */
export interface Invocation {
  /** After the program's name. */
  args: string[];
  env?: Record<string, string>;
  /** What remains to be done once it runs. `signal` aborts when it has exited. */
  whenStarted?(signal: AbortSignal): Promise<void>;
}

export interface StartRequest {
  /** The user's own. */
  options: readonly string[];
  /** The one to resume. */
  conversation: Conversation | undefined;
  prompt: string | undefined;
}

/** What it takes to run an agent in a sandbox. An agent whose extension has this can be named by `--agent`. */
export interface AgentProgram {
  /** Its command. */
  name: string;
  /** The executable's path below a package's `root`. */
  executable: string;
  /** A file in that root, which shows that an executable found on this machine has the rest of it around it. */
  rootMarker?: string;
  /** Files in that root that a sandbox has no use for. */
  unused?: RegExp;
  /** Its builds need no C library. */
  isStatic?: boolean;
  package(version: string, platform: LinuxPlatform): ProgramPackage;

  /** Its main settings files, as a checkpoint names them. A sandbox that lacks one gets this machine's. */
  settingsFiles: string[];
  /** The names of the variables on this machine that say which model it talks to, and with which key. */
  variables(host: Host): string[];
  /** The variables of which it needs one, if `env` has none and its settings hold no key either. */
  missingKey(host: Host, env: Env): string[] | undefined;

  /** What the user has answered to its first-run questions, for this workspace. */
  readAnswers?(host: Host): Json;
  /** Gives another machine those answers, and lets it use the key in `host.env`. Returns what it will still ask. */
  writeAnswers?(host: Host, answers: Json): string | undefined;

  /** Options that choose a conversation or another mode. A command that has one is run as it is written. */
  ownStart: RegExp;
  start(host: Host, request: StartRequest): Invocation | Promise<Invocation>;
  /** Whether a conversation stops in the middle of a turn that the user has not cancelled. */
  isMidTurn(entries: Iterable<Json>): boolean;
  /** Copies a conversation that an open process could hide, or that was set aside. Returns the copy's id. */
  copyConversation?(conversation: Conversation): string;
}

export function namesMatching({ env }: Host, pattern: RegExp): string[] {
  return Object.keys(env).filter((name) => pattern.test(name));
}
