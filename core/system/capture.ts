// Saves what has changed in this sandbox since its image.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { commitShard } from "../archive/commit-shard.ts";
import { writeListing } from "../archive/listing.ts";
import { memberSizesFor } from "../archive/member-cuts.ts";
import type { PackedShard } from "../archive/pack.ts";
import { bytesOf, type Group, groupBy, planShards } from "../archive/plan.ts";
import { runJobs } from "../archive/pool.ts";
import { encodeSealedFile, encodeSealedValues } from "../archive/sealed-payload.ts";
import { byPath, CLOCK_TICK_MS } from "../format/entry.ts";
import { currentEnvironment } from "../format/platform.ts";
import { syncFile } from "../fs/atomic.ts";
import { parentOf } from "../fs/names.ts";
import type { Operation } from "../operation.ts";
import { type ScanRules, scrubText } from "../secrets/scan/scanner.ts";
import { openVault } from "../secrets/seal/vault.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { type Baseline, type ListedShard, loadBaseline, writeSystemState } from "./baseline.ts";
import { loadCapabilities } from "./capabilities.ts";
import { type Freezing, withSteadyDatabases } from "./databases.ts";
import { packagesAmong } from "./packages.ts";
import { type SystemLabel, type SystemRecord, writeSystemRecord } from "./record.ts";
import { openRoot } from "./root.ts";
import { type ChangedFile, scanSystem } from "./scan.ts";

/** What package managers fill. Like a workspace's dependencies, it is not scanned for secrets. */
const PACKAGE_FILES =
  /^(?:usr\/(?!local\/(?:etc|s?bin)\/)|s?bin\/|lib\w*\/|var\/lib\/dpkg\/|etc\/ssl\/certs\/)|\/(?:node_modules|site-packages|\.cargo\/registry|\.rustup|pkg\/mod)\//;
const PASSWORD_FILE = /^etc\/(?:g?shadow-?|security\/opasswd)$/;
/** Leaves room for about 32 shards: each one is a request to a registry. */
const RESERVED_SHARDS = 32;

/** What the sandbox's files do not tell. */
export interface SandboxFacts {
  image?: string | undefined;
  command?: readonly string[] | undefined;
}

type Facts = SandboxFacts & { rules: ScanRules | undefined };
type Member = ChangedFile & { layer: string; source?: string };
type Seal = SystemRecord["sealed"][number];

/** The caller holds the workspace's lock. `rules` are the secret scan's, unless that is off. */
export async function captureSystem(
  workspace: Workspace,
  facts: Facts,
  options: Operation & Freezing,
): Promise<SystemLabel> {
  return (await withSteadyDatabases(() => captureOnce(workspace, facts, options), options)).label;
}

async function captureOnce(
  workspace: Workspace,
  { image, command, rules }: Facts,
  operation: Operation,
): Promise<{ label: SystemLabel; databases: string[]; checkedMs: number }> {
  const root = openRoot(workspace);
  const checkedMs = Date.now() - CLOCK_TICK_MS;
  const [baseline, capabilities] = await Promise.all([loadBaseline(workspace, root, operation), loadCapabilities()]);
  const { folders, files, othersChanges, databases } = scanSystem(root, operation);
  const { shards, sealed, unreadable } = await storeFiles(workspace, files, baseline, rules, operation);
  const left = [...othersChanges, ...unreadable];
  if (left.length > 0) {
    const others = left.length > 1 ? ` and ${left.length - 1} more` : "";
    operation.onNote?.(`warning: the system changes lack /${left[0]}${others}, which user ${root.uid} cannot carry`);
  }

  const folderAt = new Map(folders.map((folder) => [folder.path, folder]));
  const record: SystemRecord = {
    version: 1,
    image: image ?? baseline.record?.image,
    architecture: currentEnvironment()?.arch ?? process.arch,
    user: { uid: root.uid, gid: root.gid, home: root.home },
    homeVolume: root.homeVolume?.id,
    workspace: root.workspace,
    command: command && (await Promise.all(command.map((word) => (rules && word ? scrubText(word, rules) : word)))),
    folders,
    shards,
    owners: files.flatMap(({ path, uid, gid }): SystemRecord["owners"] => {
      const folder = folderAt.get(parentOf(path));
      return folder?.uid === uid && folder.gid === gid ? [] : [[path, uid, gid]];
    }),
    capabilities: files.flatMap(({ path, type, mode }): SystemRecord["capabilities"] => {
      const value = type === "file" && mode & 0o111 ? capabilities.read(path) : undefined;
      return value ? [[path, value]] : [];
    }),
    sealed,
    packages: packagesAmong(files.map(({ path }) => path)),
  };
  const label = await writeSystemRecord(workspace.store, record);
  writeSystemState(workspace, { createdMs: root.createdMs, digest: label.digest, checkedMs });
  return { label, databases, checkedMs };
}

async function storeFiles(
  { store, env }: Workspace,
  files: ChangedFile[],
  baseline: Baseline,
  rules: ScanRules | undefined,
  operation: Operation,
): Promise<Pick<SystemRecord, "shards" | "sealed"> & { unreadable: string[] }> {
  const vault = openVault(store, env);
  const earlier = new Map(baseline.record?.sealed.map((seal) => [seal.path, seal]));
  const sealed = new Map<string, Seal>();
  const seal = async (path: string, kind: Seal["kind"], payload: Buffer): Promise<void> => {
    sealed.set(path, { path, kind, id: await vault.put(payload, earlier.get(path)?.id) });
  };
  const isSaved = (file: ChangedFile): boolean => {
    const id = earlier.get(file.path)?.id;
    return baseline.holds(file) && (id === undefined || vault.has(id));
  };
  const members: Member[] = [];
  for (const file of files) {
    const kept = isSaved(file) ? earlier.get(file.path) : undefined;
    if (kept) sealed.set(file.path, kept);
    if (kept?.kind === "file" && !baseline.shardOf(file.path)) continue;
    members.push({ ...file, layer: PACKAGE_FILES.test(file.path) ? "deps" : "system" });
  }
  const groups = plan(members, baseline, isSaved);

  const tempDir = store.tempPath();
  mkdirSync(tempDir, { mode: 0o700 });
  try {
    const repacks = groups.filter(({ reusable }) => !reusable);
    for (const member of repacks.flatMap((group) => group.members)) {
      if (!PASSWORD_FILE.test(member.path) || member.type !== "file") continue;
      // The accounts stay in the shard, locked, because an image without them could not `su` to a package's user.
      const content = readFileSync(`/${member.path}`);
      await seal(member.path, "file", encodeSealedFile({ ...member, mtimeUs: Math.floor(member.mtimeUs) }, content));
      member.source = join(tempDir, member.path.replaceAll("/", "-"));
      const locked = member.path.includes("shadow") ? content.toString().replace(/^([^:\n]*):[^:\n]*/gm, "$1:!") : "";
      writeFileSync(member.source, locked, { mode: member.mode | 0o400 });
    }
    const jobs = repacks.map(({ layer, members: items, base }, position) => {
      const bases = new Set(
        [base, ...items.map(({ path }) => baseline.shardOf(path))].flatMap((one) => one?.digest ?? []),
      );
      const job = {
        dir: "",
        items: items.toSorted(byPath),
        output: join(tempDir, String(position)),
        threads: 1,
        memberSizes: memberSizesFor(layer),
        bases: [...bases].map((digest) => store.blob(digest)),
        sealCredentials: layer === "system",
        scanRules: layer === "system" ? rules : undefined,
      };
      return { job, bytes: bytesOf(items), onDone: () => syncFile(job.output) };
    });
    const packed: PackedShard[] = await runJobs("pack", jobs, operation);

    const shards = groups.flatMap(({ reusable, base }) => (reusable && base ? [base] : []));
    for (const [position, { digest, size, entries, credentials, scrubbed, shared }] of packed.entries()) {
      for (const { entry, content } of credentials) await seal(entry.path, "file", encodeSealedFile(entry, content));
      for (const { path, secrets } of scrubbed) await seal(path, "values", encodeSealedValues(secrets));
      if (entries.length === 0) continue;
      await commitShard(store, { digest, size }, { shared, output: join(tempDir, String(position)) });
      writeListing(store, digest, entries);
      shards.push({ digest, size, entries, layer: repacks[position]?.layer ?? "system" });
    }
    return {
      shards: shards
        .map(({ digest, size, layer }) => ({ digest, size, layer }))
        .sort((a, b) => (a.digest < b.digest ? -1 : 1)),
      sealed: [...sealed.values()].sort(byPath),
      unreadable: packed.flatMap(({ unreadable }) => unreadable),
    };
  } finally {
    rmSync(tempDir, { recursive: true, force: true });
  }
}

function plan(members: Member[], baseline: Baseline, isSaved: (file: Member) => boolean): Group<Member, ListedShard>[] {
  const byShard = groupBy(members, ({ path }) => baseline.shardOf(path));
  const inherited = baseline.shards.map((base) => {
    const present = byShard.get(base) ?? [];
    const edited = new Set(present.filter((member) => !isSaved(member)));
    const reusable = edited.size === 0 && present.length === base.entries.length;
    return { layer: base.layer, members: present, base, edited, reusable };
  });
  return planShards(inherited, byShard.get(undefined) ?? [], RESERVED_SHARDS);
}
