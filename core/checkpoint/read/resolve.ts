import { BentoError } from "../../errors.ts";
import { type Checkpoint, layerName, loadCheckpoint } from "../../format/manifest.ts";
import { bestTag, findCheckpoint, isAutomaticTag, LATEST, unknownReference } from "../../history/tags.ts";
import { isWorkspaceId, tagOf } from "../../oci/layout.ts";
import { isRemoteReference } from "../../oci/reference.ts";
import { isDigest, isTag } from "../../oci/spec.ts";
import { type Operation, operationOf } from "../../operation.ts";
import type { FetchOptions } from "../../sync/fetch.ts";
import type { Workspace } from "../../workspace/workspace.ts";

export interface Resolved {
  checkpoint: Checkpoint;
  /** The workspace whose history holds it. */
  workspaceId: string;
  tag: string | undefined;
}

export interface ResolveOptions extends Operation {
  /** Which layers' shards to download, if it comes from a remote. Default: all. */
  wantsShard?: ((shard: { digest: string; layer: string }) => boolean) | undefined;
  privateKeyFile?: string | undefined;
  onShard?: FetchOptions["onShard"];
}

/**
 * The checkpoint that a reference names, seen from a workspace: a tag, a digest or its start, `WORKSPACE:TAG`,
 * or a remote reference. A tag that is not here is looked for on the workspace's remote. Without a reference:
 * the head, else `latest`.
 */
export async function resolveCheckpoint(
  workspace: Workspace,
  reference: string | undefined,
  options: ResolveOptions = {},
): Promise<Resolved> {
  const ref = reference || (workspace.head ?? LATEST);
  if (isRemoteReference(ref)) return fetchRemote(workspace, ref, options);

  const { store, settings } = workspace;
  const [, sibling, name = ref] = /^(?!sha256:)([^:]+):(.+)$/.exec(ref) ?? [];
  if (sibling !== undefined && !isWorkspaceId(sibling)) {
    throw new BentoError("USAGE", `${JSON.stringify(ref)} is not a checkpoint reference`, {
      hint: "Give a tag, a digest, WORKSPACE:TAG or REGISTRY/REPOSITORY:TAG.",
    });
  }
  const layout = store.layout(sibling ?? workspace.id);
  const digest = findCheckpoint(store, layout, name);
  if (digest !== undefined) {
    const checkpoint = loadCheckpoint(store, digest);
    const entries = layout.read();
    const isListed = entries.some((entry) => entry.digest === digest);
    const workspaceId = isListed && !sibling ? workspace.id : (checkpoint.label.workspaceId ?? layout.workspaceId);
    const isOwnName = !isAutomaticTag(name) && entries.some((entry) => tagOf(entry) === name);
    return { checkpoint, workspaceId, tag: isOwnName ? name : bestTag(entries, digest) };
  }

  if (settings.remote && (isTag(name) || isDigest(name))) {
    const remote = (await import("../../sync/sync.ts")).configuredRemote(workspace);
    const repository = sibling ? `${remote}/${sibling}` : remote;
    try {
      return await fetchRemote(workspace, `${repository}${isDigest(name) ? "@" : ":"}${name}`, options);
    } catch (error) {
      if (!(error instanceof BentoError) || error.code === "ABORTED") throw error;
      if (error.code !== "NOT_FOUND") {
        const { message, hint } = unknownReference(layout, name);
        throw new BentoError(error.code, `${message} here, and the remote failed: ${error.message}`, {
          hint,
          cause: error,
        });
      }
    }
  }
  throw unknownReference(layout, name);
}

async function fetchRemote(workspace: Workspace, reference: string, options: ResolveOptions): Promise<Resolved> {
  const { fetchCheckpoint } = await import("../../sync/sync.ts");
  const { store, env } = workspace;
  const { wantsShard } = options;
  const checkpoint = await fetchCheckpoint(store, reference, {
    ...operationOf(options),
    env,
    privateKeyFile: options.privateKeyFile,
    onShard: options.onShard,
    shards: wantsShard && ((layer) => wantsShard({ digest: layer.digest, layer: layerName(layer) })),
  });
  const { workspaceId } = checkpoint;
  return { checkpoint, workspaceId, tag: bestTag(store.layout(workspaceId).read(), checkpoint.digest) };
}
