// Docker Hub counts each GET of a manifest against a small allowance, and neither a HEAD nor a blob.
import { DOCKER_HUB } from "../reference.ts";
import type { HttpResponse } from "./transport.ts";

/** One command spends at most this many counted reads on manifests that it could do without. */
const MOST_OPTIONAL_READS = 20;

export interface ReadLimit {
  /** Whether the registry is known to count reads. */
  readonly applies: boolean;
  observe(response: HttpResponse): void;
  /** A read was refused also after its retries. One that passes on a retry was only throttled. */
  noteUsedUp(): void;
  /** Whether an optional read may be made now. Half of the allowance is left to other uses. */
  takeOptional(): boolean;
}

export function readLimitOf(host: string): ReadLimit {
  let applies = host === DOCKER_HUB;
  let spare = Number.POSITIVE_INFINITY;
  return {
    get applies() {
      return applies;
    },
    observe(response) {
      // Such as `76;w=21600`.
      const count = (name: string): number => Number.parseInt(response.header(`ratelimit-${name}`) ?? "", 10);
      const beyondHalf = count("remaining") - count("limit") / 2;
      if (Number.isNaN(beyondHalf)) return;
      applies = true;
      spare = Math.min(spare, MOST_OPTIONAL_READS, beyondHalf);
    },
    noteUsedUp() {
      spare = 0;
    },
    takeOptional: () => spare-- >= 1,
  };
}
