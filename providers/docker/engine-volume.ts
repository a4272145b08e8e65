// Containers share the engine through a read-only volume, so each Docker daemon is sent it once.
// A volume is filled by one process and never written again, which needs no lock.
import { createHash, randomBytes } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import type Docker from "dockerode";
import { BentoError } from "../../core/errors.ts";
import { version } from "../../core/version.ts";
import { packEngine } from "../engine-archive.ts";
import { DEFAULT_ENGINE_DIR, type Engine } from "../provider.ts";
import { type DockerClient, ignoreStatus } from "./client.ts";
import { readSmallFile } from "./container-files.ts";

const ENGINE_LABEL = "dev.bento.engine";
const LAUNCHER_PATH = "bin/bento";
/** How long another build's unused volume is kept, in case that build runs again. */
const KEEP_UNUSED_MS = 24 * 60 * 60 * 1000;
const FILL_ATTEMPTS = 3;

export const LAUNCHER = `${DEFAULT_ENGINE_DIR}/${LAUNCHER_PATH}`;

type Create = (engineMount: Docker.MountSettings) => Promise<Docker.Container>;

/** Has `create` make a container with the whole engine in it. It may be called again, once its container is removed. */
export async function createWithEngine(
  docker: DockerClient,
  engine: Engine,
  create: Create,
): Promise<Docker.Container> {
  const key = engineKey(engine);
  const known = await listVolumes(docker);
  for (const { Name } of known.filter(({ Labels }) => Labels[ENGINE_LABEL] === key)) {
    const container = await createIfWhole(docker, engine, Name, create);
    if (container) return container;
  }

  const isOld = ({ CreatedAt = "" }: EngineVolume): boolean => Date.parse(CreatedAt) < Date.now() - KEEP_UNUSED_MS;
  for (const { Name } of known.filter(isOld)) await removeIfUnused(docker, Name);
  // Between two containers a new volume is unused, and another process may remove it.
  for (let attempt = 1; attempt <= FILL_ATTEMPTS; attempt++) {
    const container = await createIfWhole(docker, engine, await fillVolume(engine, key, create), create);
    if (container) return container;
  }
  throw new BentoError("PROVIDER", "Docker does not keep the volume that the engine is put in", {
    hint: "Check whether something prunes its volumes.",
  });
}

async function fillVolume({ files }: Engine, key: string, create: Create): Promise<string> {
  const name = `bento-engine-${version}-${randomBytes(6).toString("hex")}`;
  const filler = await create({ ...mountOf(name, { [ENGINE_LABEL]: key }), ReadOnly: false });
  try {
    await filler.putArchive(packEngine(files), { path: DEFAULT_ENGINE_DIR });
  } finally {
    await filler.remove({ force: true, v: true });
  }
  return name;
}

/** For after a container has failed to start: a damaged engine must not be used again. */
export async function removeUnusedEngines(docker: DockerClient): Promise<void> {
  for (const { Name } of await listVolumes(docker)) await removeIfUnused(docker, Name);
}

/** Identifies an engine by its files' sizes and times. The launcher's time differs per user, so its text is compared. */
function engineKey({ files }: Engine): string {
  const identity = files
    .filter(({ path }) => path !== LAUNCHER_PATH)
    .map(({ path, source }) => [path, statSync(source).size, statSync(source).mtimeMs]);
  return createHash("sha256")
    .update(JSON.stringify([version, identity]))
    .digest("hex")
    .slice(0, 16);
}

type EngineVolume = Docker.VolumeInspectInfo & { CreatedAt?: string };

async function listVolumes({ api }: DockerClient): Promise<EngineVolume[]> {
  return (await api.listVolumes({ filters: { label: [ENGINE_LABEL] } })).Volumes ?? [];
}

/** Docker creates a volume that is missing, with these labels. */
function mountOf(volume: string, labels: Record<string, string> = {}): Docker.MountSettings {
  // The typings ask for a driver, which Docker does not.
  const options = { NoCopy: true, Labels: labels } as Docker.MountSettings["VolumeOptions"];
  return { Type: "volume", Source: volume, Target: DEFAULT_ENGINE_DIR, ReadOnly: true, VolumeOptions: options };
}

/** The launcher is written last, so a volume whose filling was cut short, or is still going on, lacks it. */
async function createIfWhole(
  docker: DockerClient,
  { files }: Engine,
  volume: string,
  create: Create,
): Promise<Docker.Container | undefined> {
  const launcher = files.find(({ path }) => path === LAUNCHER_PATH);
  const container = await create(mountOf(volume));
  let isWhole = false;
  try {
    isWhole =
      launcher !== undefined && (await readSmallFile(container, LAUNCHER)) === readFileSync(launcher.source, "utf8");
  } finally {
    if (!isWhole) await container.remove({ force: true, v: true });
  }
  if (isWhole) return container;
  await removeIfUnused(docker, volume);
  return undefined;
}

async function removeIfUnused({ api }: DockerClient, volume: string): Promise<void> {
  await api.getVolume(volume).remove().catch(ignoreStatus(404, 409));
}
