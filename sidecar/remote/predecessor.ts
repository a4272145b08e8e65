import { annotations, parseManifest } from "../../core/oci/spec.ts";
import { type Log, logFailure } from "../log.ts";
import type { Claim } from "./claim.ts";
import { bringIn, type LateWork } from "./late-work.ts";
import type { Latest } from "./latest.ts";

/** An old pod is told to stop once the new one is ready, and then has its grace period. */
const FOLLOW_MS = 10 * 60_000;

export interface PredecessorOptions extends Omit<LateWork, "digest" | "signal"> {
  log: Log;
  latest: Latest;
  claim: Claim;
}

/** The sandbox that was still running when this one restored its work. */
export class Predecessor {
  private readonly options: PredecessorOptions;
  private followsUntil = Date.now() + FOLLOW_MS;
  private readonly considered = new Set<string>();

  constructor(options: PredecessorOptions) {
    this.options = options;
  }

  /** A checkpoint that it has pushed since the last call. It never throws. */
  async lateCheckpoint(signal: AbortSignal): Promise<string | undefined> {
    const { latest, claim } = this.options;
    if (Date.now() > this.followsUntil) return undefined;
    const find = latest.others(signal, async (digests, repository) => {
      for (const digest of digests.filter((one) => !this.considered.has(one))) {
        const raw = await repository.getManifest(digest);
        const facts = raw && parseManifest(raw.bytes, digest).annotations;
        const isLate = Date.parse(facts?.[annotations.created] ?? "") >= claim.since;
        if (isLate && facts?.[annotations.origin] === claim.origin) return digest;
        this.considered.add(digest);
      }
      return undefined;
    });
    return find.catch(() => undefined);
  }

  /** Resolves to whether the head has moved. Nothing else may save or push meanwhile. It never throws. */
  async follow(digest: string, signal: AbortSignal): Promise<boolean> {
    const { log, claim, remote, latest } = this.options;
    const what = `what ${claim.origin} pushed after this sandbox had started`;
    try {
      const outcome = await bringIn({ ...this.options, digest, signal });
      this.considered.add(digest);
      if (!outcome) return false;
      if ("obstacle" in outcome) {
        this.followsUntil = 0;
        const hint = `\`bento open ${remote}@${digest} DIR\` gets it.`;
        log.warn({ digest, hint }, `The files here lack ${what}, because ${outcome.obstacle}`);
        return false;
      }
      latest.noteRestored(digest);
      log.info({ digest, items: outcome.changed.slice(0, 100) }, `Brought in ${what}`);
      return true;
    } catch (error) {
      logFailure(log, "warn", `Could not bring in ${what}`, error);
      return false;
    }
  }
}
