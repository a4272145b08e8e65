import { BentoError } from "../../errors.ts";
import { scanWorkspace } from "../../workspace/scan.ts";
import { loadIndex } from "../save/baseline.ts";
import { cutShortFiles } from "../save/power-cut.ts";
import type { OpenRequest } from "./context.ts";

/** Narrows an open to the files that a power cut has cut short, if there are any. They hold nothing that needs a backup. */
export async function narrowToRepair({
  workspace,
  checkpoint,
  options,
}: OpenRequest): Promise<Pick<OpenRequest, "selection" | "options"> | undefined> {
  if (checkpoint.digest !== workspace.head) {
    throw new BentoError("USAGE", "--repair restores from this directory's head, and that is another checkpoint", {
      hint: workspace.head ? `Run \`bento open ${workspace.head} --repair\`.` : "This directory has no head.",
    });
  }
  const scan = await scanWorkspace(workspace, await loadIndex(workspace, undefined, options), options);
  const paths = new Set(await cutShortFiles(workspace, checkpoint.shards, scan, options));
  if (paths.size === 0) return undefined;
  const layers = new Set([...paths].map((path) => scan.found.get(path)?.layer));
  return {
    selection: {
      isPartial: true,
      paths: [],
      hasLayer: (layer) => layers.has(layer),
      hasPath: (path) => paths.has(path),
    },
    options: { ...options, backup: false },
  };
}
