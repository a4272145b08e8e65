import { closeSync, createReadStream, openSync, rmSync, writeFileSync } from "node:fs";
import { posix } from "node:path";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import type { Entry } from "../../format/entry.ts";
import { nearest } from "../../nearest.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import { loadWorkspace } from "../../workspace/workspace.ts";
import { type ListedShard, listShards, readFiles, streamFiles } from "./contents.ts";
import { type Described, resolveDescription } from "./description.ts";
import { toCheckpointPath } from "./selection.ts";
import { unsealedContent } from "./unseal.ts";

const IN_MEMORY_BYTES = 16 * 1024 * 1024;

export interface ReadFileOptions extends Operation {
  dir: string;
  ref: string;
  path: string;
  /** Puts the file's secrets back, if this machine has the key. */
  unseal?: boolean | undefined;
}

/** The content of one file of a checkpoint, verified before its first byte is given. A symlink gives its target. */
export async function* readCheckpointFile(options: ReadFileOptions): AsyncGenerator<Buffer> {
  const workspace = loadWorkspace(options.dir, options);
  const { store, env } = workspace;
  const described = await resolveDescription(workspace, options.ref, options);
  const { label } = described.checkpoint;
  const path = toCheckpointPath(options.path, workspace.dir);
  const seal = label.sealed?.find((sealed) => sealed.path === path);
  const isSettings = path === SETTINGS_FILE && label.settings !== undefined;
  const found = seal?.kind === "file" || isSettings ? undefined : await findEntry(store, described, path, options);

  const whole = seal && options.unseal && (await unsealedContent(store, openVault(store, env), found?.shard, seal));
  if (whole) return yield whole;
  if (!found && !isSettings) {
    throw new BentoError("SECRETS_MISSING", `${path} is sealed${options.unseal ? ", and no key here opens it" : ""}`);
  }
  if (options.unseal && (seal || label.scrubRecords?.some((record) => record.path === path))) {
    options.onNote?.(`The secrets in ${path} stay masked`);
  }
  if (!found) return yield Buffer.from(label.settings ?? "");

  const { entry, shard } = found;
  if (entry.type === "directory") {
    throw new BentoError("USAGE", `${path} is a directory`, { hint: "`bento inspect --files` lists what is in it." });
  }
  if (entry.type === "symlink") yield Buffer.from(entry.target ?? "");
  else if (entry.size <= IN_MEMORY_BYTES) yield* (await readFiles(store, shard, [path], options)).values();
  else yield* throughTemporaryFile(store, shard, path, options);
}

/** Looks in the shards that are here, then downloads the others one by one, small ones first. */
async function findEntry(
  store: Store,
  { checkpoint, fetchShards }: Described,
  path: string,
  operation: Operation,
): Promise<{ entry: Entry; shard: ListedShard }> {
  const present = checkpoint.shards.filter((shard) => store.hasBlob(shard));
  const absent = checkpoint.shards.filter((shard) => !present.includes(shard)).sort((a, b) => a.size - b.size);
  const listed: ListedShard[] = [];
  for (const group of [present, ...absent.map((shard) => [shard])]) {
    await fetchShards(group);
    for (const shard of await listShards(store, group, operation)) {
      const entry = shard.entries.find((candidate) => candidate.path === path);
      if (entry) return { entry, shard };
      listed.push(shard);
    }
  }
  const paths = listed.flatMap(({ entries }) => entries.map((entry) => entry.path));
  const namesakes = paths.filter((candidate) => posix.basename(candidate) === posix.basename(path));
  const near = [...new Set([...nearest(path, paths), ...namesakes])].slice(0, 3);
  throw new BentoError("NOT_FOUND", `The checkpoint has no file ${JSON.stringify(path)}`, {
    hint: near.length > 0 ? `Nearest: ${near.join(", ")}.` : "`bento inspect --files` lists its files.",
  });
}

async function* throughTemporaryFile(
  store: Store,
  shard: ListedShard,
  path: string,
  operation: Operation,
): AsyncGenerator<Buffer> {
  const temp = store.tempPath();
  const fd = openSync(temp, "wx", 0o600);
  try {
    await streamFiles(
      store,
      shard,
      [path],
      () => ({ write: (chunk) => writeFileSync(fd, chunk), end() {} }),
      operation,
    );
    yield* createReadStream(temp);
  } finally {
    closeSync(fd);
    rmSync(temp, { force: true });
  }
}
