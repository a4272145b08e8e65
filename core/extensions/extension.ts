import type { Settings } from "../config/settings.ts";
import type { Env, Operation } from "../operation.ts";
import type { AgentProgram } from "./agents/programs/program.ts";
import type { HandoffFormat } from "./handoff/format.ts";
import type { Host } from "./host.ts";
import type { Json, Message } from "./transcripts/transcript.ts";

/** The workspace that extensions are asked about. */
export interface ExtensionContext extends Operation {
  /** Absolute, with symlinks resolved. */
  dir: string;
  env: Env;
  settings: Settings;
  /** A private folder for what is remembered about this directory, the same on every call. */
  stagingDir: string;
}

export type LayerName = "deps" | "build-cache" | "agent";

/** A directory near the top of the workspace. */
export interface Folder {
  /** Relative to the workspace; empty for its root. */
  path: string;
  names: ReadonlySet<string>;
}

/** What bento knows about one agent or language. */
export interface Extension {
  name: string;
  /** File or folder names that turn it on. One may hold a `*`. */
  markers: string[];
  /** Whether markers also count below the root, as in a monorepo. */
  nested?: boolean;
  /** For signs that a marker cannot express. An agent that has sessions here is on anyway. */
  detect?(host: Host): boolean;
  /** Patterns in gitignore syntax. A leading `/` anchors one to `folder`, where a marker was found. */
  layers(folder: Folder, host: Host): Partial<Record<LayerName, string[]>>;
  ignore?: string[];
  agent?: Agent;
  /** Adapts the files to the path and platform that they were opened on. */
  relocate?(move: Move): void;
}

/** A workspace that has just been opened. */
export interface Move {
  host: Host;
  /** Where it was saved. Go bento's checkpoints do not say. */
  from: { dir: string; home: string } | undefined;
  /** Set when it was saved on another OS, architecture or libc. */
  platforms: { from: string; to: string } | undefined;
  /** The workspace's folders, without the insides of dependencies and caches. */
  folders: Folder[];
  /** Replaces a text file by what `change` makes of it, keeping its mode and time. */
  edit(path: string, change: (text: string) => string): void;
  /** Points a symlink that led into the old directory to the same place in the new one. */
  relink(path: string, oldDir: string): void;
  advise(advice: string): void;
}

/** A folder of an agent's, outside the workspace. */
export interface AgentHome {
  /** Its path in checkpoints, wherever variables move it to on a machine. */
  stored: string;
  dir: string;
  /** The user's rules, skills and settings: files and folders, relative to `dir`. */
  settings: string[];
  /** Logins, and stores that all projects share. They are never saved and never replaced. */
  private: string[];
}

/** A file of this workspace's sessions or memory. */
export interface StateFile {
  /** Its path in the checkpoint. */
  path: string;
  source: string;
  /** Set on the file that holds a session's conversation. */
  session?: FoundSession | undefined;
}

export interface FoundSession {
  id: string;
  /** Where the agent was started, relative to the workspace. */
  cwd: string;
  /** The agent's own title, after `titleFrom`. Default: the first prompt. */
  title?: string | undefined;
  /** What the agent's database files it under. */
  key?: string | undefined;
}

/** A file from a checkpoint, unpacked to `staged` with its mode and time. */
export interface StagedFile {
  path: string;
  staged: string;
}

/** A place outside the workspace. `root` is computed on this machine; only `path` can come from a checkpoint. */
export interface Target {
  root: string;
  path: string;
  /** What to do when a different file is there. By default logs are merged, and otherwise the newer file stays. */
  policy?: "memory" | "replace" | "keep";
}

/** One `open`, as the code that places its files sees it. */
export interface Delivery {
  host: Host;
  /** The directory that the checkpoint was saved in. */
  origin: string | undefined;
  allowExternal: boolean;
  keepLiveSessions: boolean;
  undo: boolean;
}

/** The state that an agent keeps outside the workspace. */
export interface Agent {
  homes(host: Host): AgentHome[];
  /** Runs on every save, so whatever needs reading goes through `host.remember`. */
  find(host: Host): StateFile[];
  /** Where a stored path goes here, if it names this workspace's sessions or memory. */
  locate(host: Host, path: string): Target | undefined;
  /** For files that need more than `placeFile`. Returns whether anything was written; throws to withhold. */
  place?(delivery: Delivery, incoming: StagedFile, target: Target): boolean;
  /** After how many days without a write the agent deletes a session's files. */
  cleansUpAfterDays?(host: Host): number;
  /** For an agent that reads a session's age from its content: says there that it was last used at `time`. */
  markUsed?(file: string, time: Date): void;
  /** The conversation in a session file's entries. It may be given only the entries that are new. */
  messages(entries: Iterable<Json>): Iterable<Message>;
  /** The command that continues a session. */
  resume(session: FoundSession): string[];
  /** For `sessions handoff`. Loaded only then. */
  handoff?(): Promise<HandoffFormat>;
  /** For `--agent`. It is loaded only then. */
  program?: { name: string; load(): Promise<AgentProgram> };
}
