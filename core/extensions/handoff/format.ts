import { writeFileAtomic } from "../../fs/atomic.ts";
import type { Target } from "../extension.ts";
import type { Host } from "../host.ts";
import { checkedPath, handOver, makeParents } from "../outside/target.ts";
import type { Json } from "../transcripts/transcript.ts";
import type { Turn } from "./turns.ts";

/** What an agent needs in order to give its sessions to other agents, and to take theirs. */
export interface HandoffFormat {
  /** The agent's name in a sentence. */
  title: string;
  /** The entries of a session file that make up its conversation now, without what was rewound. */
  currentEntries(host: Host, file: string): Iterable<Json>;
  /** Adds a session, and returns its id. */
  write(host: Host, session: NewSession): Promise<string> | string;
}

export interface NewSession {
  /** Absolute. */
  cwd: string;
  title: string;
  /** Each with its time in milliseconds since 1970. They end now, so that the session is the latest. */
  turns: (Turn & { time: number })[];
}

export function writeLog(host: Host, target: Target, entries: Json[]): void {
  const file = checkedPath(host, target);
  makeParents(file);
  writeFileAtomic(file, entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""), { mode: 0o600 });
  handOver(file);
}
