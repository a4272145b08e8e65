import { setImmediate } from "node:timers/promises";
import { withBentoErrors } from "../errors.ts";
import { tagOf } from "../oci/layout.ts";
import { type Descriptor, mediaTypes, parseManifest } from "../oci/spec.ts";
import type { Operation } from "../operation.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
import { checkBlob } from "./blob-health.ts";
import { findCheckpoint, isCheckpointEntry, unknownReference } from "./tags.ts";

export interface VerifyOptions extends Operation {
  dir: string;
  /** Default: every checkpoint and attachment of the workspace. */
  ref?: string | undefined;
}

export interface VerifyResult {
  checkpoints: number;
  blobs: number;
  bytes: number;
  /** Blobs that are missing or corrupt, each with the checkpoints that need it. */
  damaged: { digest: string; problem: "missing" | "corrupt"; neededBy: string[] }[];
}

/** Reads every blob that a workspace's checkpoints need, and checks it against its digest. */
export function verify(options: VerifyOptions): Promise<VerifyResult> {
  return withBentoErrors(async () => {
    const { store, id } = loadWorkspace(options.dir, options);
    const layout = store.layout(id);
    const only = options.ref === undefined ? undefined : findCheckpoint(store, layout, options.ref);
    if (options.ref !== undefined && only === undefined) throw unknownReference(layout, options.ref);

    return store.keepingBlobs(options, async () => {
      const names = new Map<string, string>(only ? [[only, options.ref ?? only]] : []);
      let checkpoints = names.size;
      for (const entry of only ? [] : layout.read()) {
        if (entry.mediaType === mediaTypes.index || names.has(entry.digest)) continue;
        names.set(entry.digest, tagOf(entry) ?? entry.digest);
        if (isCheckpointEntry(entry)) checkpoints++;
      }
      const result: VerifyResult = { checkpoints, blobs: 0, bytes: 0, damaged: [] };
      const verdicts = new Map<string, VerifyResult["damaged"][number] | undefined>();
      const isSound = async (
        { digest, size = 0 }: Partial<Descriptor> & { digest: string },
        name: string,
      ): Promise<boolean> => {
        if (!verdicts.has(digest)) {
          verdicts.set(digest, undefined);
          result.blobs++;
          result.bytes += size;
          const problem = checkBlob(store, digest);
          if (problem !== "sound") verdicts.set(digest, { digest, problem, neededBy: [] });
          options.onProgress?.({ phase: "verify", doneBytes: result.bytes });
          await setImmediate(undefined, { signal: options.signal });
        }
        return !verdicts.get(digest)?.neededBy.push(name);
      };
      for (const [digest, name] of names) {
        if (!(await isSound({ digest }, name))) continue;
        const { config, layers } = parseManifest(store.readBlob(digest), `Manifest ${digest}`);
        for (const blob of [config, ...layers]) await isSound(blob, name);
      }
      result.damaged = [...verdicts.values()].flatMap((damage) => damage ?? []);
      return result;
    });
  });
}
