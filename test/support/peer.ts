import { loadCheckpoint } from "../../core/format/manifest.ts";
import { highestNumber, withTags } from "../../core/history/tags.ts";
import { tagOf } from "../../core/oci/layout.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { withRepository } from "../../core/oci/repository.ts";
import { Store } from "../../core/oci/store.ts";
import { fetchCheckpoint, pullCheckpoints, pushCheckpoints } from "../../core/sync/sync.ts";
import { writePlainCheckpoint } from "./plain-checkpoint.ts";
import { scratch } from "./scratch.ts";

/** A machine with a store and no working files, whose checkpoints are made directly: quick enough for long histories. */
export function peer(remote: string, extraEnv: Record<string, string> = {}) {
  const machine = scratch({ env: extraEnv });
  const store = new Store(machine.store);
  const workspaceId = "ws-shared";
  const notes: string[] = [];
  const common = { store, workspaceId, remote, env: machine.env, onNote: (note: string) => notes.push(note) };
  const layout = store.layout(workspaceId);
  const tags = (): Record<string, string> =>
    Object.fromEntries(layout.read().flatMap((entry) => (tagOf(entry) ? [[tagOf(entry), entry.digest]] : [])));

  return {
    ...machine,
    ...common,
    notes,
    layout,
    tags,
    /** Adds the next checkpoint, by default on top of `latest`. */
    commit(text: string, { parent = tags().latest, layers = {} } = {}): Promise<string> {
      const sequence = highestNumber(layout.read(), "cp") + 1;
      const all = { ...layers, project: { "a.txt": text } };
      return writePlainCheckpoint(store, { workspaceId, sequence, parent, message: text, layers: all });
    },
    tag: (digest: string, name: string) => layout.update((all) => withTags(all, loadCheckpoint(store, digest), [name])),
    push: (options = {}) => pushCheckpoints({ ...common, ...options }),
    pull: (options = {}) => pullCheckpoints({ ...common, ...options }),
    fetch: (suffix = "", options = {}) => fetchCheckpoint(store, remote + suffix, { ...common, ...options }),
    remoteTags: (): Promise<Record<string, string | undefined>> =>
      withRepository(parseRemote(remote), "pull", common, async (repository) => {
        const names = await repository.listTags();
        return Object.fromEntries(await Promise.all(names.map(async (tag) => [tag, await repository.resolve(tag)])));
      }),
  };
}
