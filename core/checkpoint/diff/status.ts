import { untrustedSettings } from "../../config/trust.ts";
import { messageOf, withBentoErrors } from "../../errors.ts";
import { type CheckpointSummary, LATEST, listCheckpoints } from "../../history/tags.ts";
import { type Operation, operationOf } from "../../operation.ts";
import { loadWorkspace, type Workspace } from "../../workspace/workspace.ts";
import { type Change, diffWorkspace, type LayerSummary } from "./diff.ts";

/** Status is asked for often, so a remote that is down costs one short try. */
const QUICK_PROBE = { BENTO_REGISTRY_RETRIES: "0", BENTO_REGISTRY_TIMEOUT: "3" };

export interface StatusOptions extends Operation {
  dir: string;
  /** Does not ask the remote. */
  offline?: boolean | undefined;
}

export interface RemoteStatus {
  name: string;
  /** Checkpoints up to the head that the remote's `latest` lacks, and the reverse. Absent if it was not reached. */
  ahead?: number | undefined;
  behind?: number | undefined;
  /** Whether the head has been pushed, if only as a fork beside `latest`. */
  hasHead?: boolean | undefined;
  error?: string | undefined;
}

export interface Status {
  /** Absent until the first `init` or `save`. */
  workspaceId: string | undefined;
  dir: string;
  task: string | undefined;
  head: (CheckpointSummary & { tag?: string | undefined }) | undefined;
  /** The store's `latest`, when that is another checkpoint than the head. */
  latest: CheckpointSummary | undefined;
  checkpoints: number;
  /** Whether the files equal the head, leaving times aside. */
  clean: boolean;
  layers: LayerSummary[];
  changes: Change[];
  touched: number;
  unreadable: string[];
  /** The digest that an open was restoring when it was interrupted. */
  interruptedOpen: string | undefined;
  untrusted: string[];
  remote: RemoteStatus | undefined;
}

/** How a directory stands against its head and its remote. */
export function status(options: StatusOptions): Promise<Status> {
  return withBentoErrors(async () => {
    const workspace = loadWorkspace(options.dir, options);
    const { dir, id, known, store, settings, record } = workspace;
    const { from, layers, changes, touched, unreadable } = await diffWorkspace(workspace, operationOf(options));
    const history = listCheckpoints(store, id);
    const head = history.find(({ digest }) => digest === workspace.head);
    return {
      workspaceId: known ? id : undefined,
      dir,
      task: settings.task,
      head: from && { tags: [], sequence: 0, created: "", message: "", ...head, ...from },
      latest: history.find((checkpoint) => checkpoint !== head && checkpoint.tags.includes(LATEST)),
      checkpoints: history.length,
      clean: changes.length === 0,
      ...{ layers, changes, touched, unreadable },
      interruptedOpen: record?.opening?.digest,
      untrusted: untrustedSettings(settings),
      remote: await remoteStatus(workspace, options),
    };
  });
}

async function remoteStatus(workspace: Workspace, options: StatusOptions): Promise<RemoteStatus | undefined> {
  const { store, id: workspaceId, head, settings } = workspace;
  const name = settings.remote;
  if (!name || options.offline) return name ? { name } : undefined;
  try {
    const { compareWithRemote, configuredRemote } = await import("../../sync/sync.ts");
    const operation = { ...operationOf(options), env: { ...QUICK_PROBE, ...workspace.env } };
    const remote = configuredRemote(workspace) ?? name;
    const { ahead, behind, hasHead } = await compareWithRemote({ ...operation, store, workspaceId, remote, head });
    return { name, ahead, behind, hasHead };
  } catch (error) {
    options.signal?.throwIfAborted();
    return { name, error: messageOf(error) };
  }
}
