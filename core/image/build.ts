// A runnable image: the base's layers as they are, one for the system changes, and one for the workspace.
import type { Readable } from "node:stream";
import { resolveCheckpoint } from "../checkpoint/read/resolve.ts";
import { BentoError, withBentoErrors } from "../errors.ts";
import type { Checkpoint } from "../format/manifest.ts";
import { parentOf } from "../fs/names.ts";
import { uploadBlobs } from "../oci/copy.ts";
import { isRemoteReference, parseReference } from "../oci/reference.ts";
import { withRepository } from "../oci/repository.ts";
import { digestOf, mediaTypes, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { type Operation, operationOf } from "../operation.ts";
import { assertSameBase } from "../system/base-image.ts";
import { readSystemRecord, type SystemRecord } from "../system/record.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
import { configSchema, listImage, pullImage, type StoredImage } from "./base.ts";
import { readDockerArchive, writeDockerArchive } from "./docker-archive.ts";
import { type Layer, systemLayer, workspaceLayer } from "./layers.ts";

const DOCKER = "docker://";
const MAX_DOCKER_LAYERS = 125;

/** A Docker daemon's images. */
export interface Daemon {
  /** Undefined if it has no such image. */
  export(name: string): Promise<Readable | undefined>;
  load(archive: Readable): Promise<void>;
}

export interface ImageOptions extends Operation {
  dir: string;
  ref: string;
  /** `HOST/REPOSITORY[:TAG]`, `file://LAYOUT[:TAG]` or `docker://NAME[:TAG]`. */
  target: string;
  /** In the same forms. Default: the image that the system changes were made on. */
  base?: string | undefined;
  /** `UID[:GID]`. */
  user?: string | undefined;
  workdir?: string | undefined;
  command?: readonly string[] | undefined;
  /** Uses the system changes of a remote checkpoint. */
  trust?: boolean | undefined;
  /** Called only if the base or the target is Docker's. */
  connectDaemon(): Promise<Daemon>;
}

export interface ImageResult {
  target: string;
  /** Of the manifest, or for Docker of the config, which is its image id. */
  digest: string;
  base: string;
  layers: number;
  /** Files that are missing from the image, or masked in it. */
  sealed: string[];
}

export function buildImage(options: ImageOptions): Promise<ImageResult> {
  return withBentoErrors(async () => {
    const operation = operationOf(options);
    const workspace = loadWorkspace(options.dir, options);
    const { store } = workspace;
    if (!options.target.startsWith(DOCKER)) parseReference(options.target);
    return store.keepingBlobs(operation, async () => {
      const { checkpoint } = await resolveCheckpoint(workspace, options.ref, operation);
      const { label } = checkpoint;
      const record = label.system && readSystemRecord(store, label.system);
      if (record && isRemoteReference(options.ref) && !options.trust) {
        throw new BentoError(
          "CONFLICT",
          `${options.ref} has system changes, which can replace any program in the image`,
          {
            hint: "Look at them with `bento inspect`, and pass --trust.",
          },
        );
      }
      const baseName = options.base ?? record?.image;
      if (!baseName)
        throw new BentoError("USAGE", "The checkpoint does not name its image", { hint: "Name it with --base." });
      const base = await loadBase(store, baseName, record?.architecture ?? label.environment?.arch ?? "amd64", options);
      const image = await stack(store, { ...base, name: baseName }, checkpoint, record, options);
      const sealed = [
        ...(record?.sealed.map(({ path }) => `/${path}`) ?? []),
        ...(label.sealed?.map(({ path }) => path) ?? []),
      ];
      return {
        target: options.target,
        digest: await publish(store, image, options),
        base: baseName,
        layers: image.layers.length,
        sealed,
      };
    });
  });
}

async function loadBase(store: Store, name: string, architecture: string, options: ImageOptions): Promise<StoredImage> {
  // The daemon that is to run the image most likely ran the sandbox too.
  if (name.startsWith(DOCKER) || (options.base === undefined && options.target.startsWith(DOCKER))) {
    const archive = await (await options.connectDaemon()).export(name.replace(DOCKER, ""));
    if (archive) return readDockerArchive(store, archive);
    if (name.startsWith(DOCKER)) throw new BentoError("NOT_FOUND", `Docker has no image ${name.replace(DOCKER, "")}`);
  }
  return pullImage(store, name, architecture, operationOf(options));
}

async function stack(
  store: Store,
  base: StoredImage & { name: string },
  { shards, label, digest }: Checkpoint,
  record: SystemRecord | undefined,
  options: ImageOptions,
): Promise<StoredImage> {
  const config = parseJson(store.readBlob(base.config.digest), configSchema, `The config of ${base.name}`);
  if (base.layers.length + 2 > MAX_DOCKER_LAYERS) {
    throw new BentoError(
      "LIMIT",
      `${base.name} has ${base.layers.length} layers, and Docker runs at most ${MAX_DOCKER_LAYERS}`,
    );
  }
  const owner =
    ownerOf(options.user) ?? record?.user ?? ownerOf(String(config.config?.User ?? "").match(/^[\d:]+$/)?.[0]);
  const dir = (options.workdir ?? record?.workspace ?? "workspace").replace(/^\/+|\/+$/g, "");
  if (dir.split("/").some((part) => ["", ".", ".."].includes(part))) {
    throw new BentoError("USAGE", `--workdir must be a plain path below /, not ${JSON.stringify(options.workdir)}`);
  }
  const added: Layer[] = [];
  if (record) {
    const files = await listImage(store, base, options);
    const imageNamesAt = (folder: string): string[] =>
      [...files.keys()]
        .filter((path) => parentOf(path) === folder)
        .map((path) => path.slice(path.lastIndexOf("/") + 1));
    assertSameBase(record, {
      name: base.name,
      architecture: config.architecture,
      fileAt: (path) => files.get(path),
      imageNamesAt,
    });
    added.push(await systemLayer(store, record, files, options));
  }
  added.push(await workspaceLayer(store, shards, dir, owner ?? { uid: 0, gid: 0 }, options));

  const command = options.command?.length ? options.command : record?.command;
  const home = record && options.user === undefined ? [`HOME=/${record.user.home}`] : [];
  const variables = Array.isArray(config.config?.Env) ? config.config.Env : [];
  const { created } = label;
  const stacked = {
    ...config,
    created,
    config: {
      ...config.config,
      WorkingDir: `/${dir}`,
      Env: [...variables, ...home],
      ...(owner && { User: `${owner.uid}:${owner.gid}` }),
      // A sandbox runs its workload without the image's entry point.
      ...(command?.length && { Entrypoint: null, Cmd: command }),
    },
    rootfs: { ...config.rootfs, diff_ids: [...config.rootfs.diff_ids, ...added.map(({ diffId }) => diffId)] },
    history: config.history && [
      ...config.history,
      ...added.map(() => ({ created, created_by: `bento image ${digest}` })),
    ],
  };
  return {
    config: await store.putBlob(Buffer.from(JSON.stringify(stacked)), mediaTypes.config),
    layers: [...base.layers, ...added.map(({ diffId: _, ...layer }) => layer)],
    origin: base.origin,
  };
}

function ownerOf(user: string | undefined): { uid: number; gid: number } | undefined {
  if (user === undefined) return undefined;
  const [, uid, gid = uid] = /^(\d{1,10})(?::(\d{1,10}))?$/.exec(user) ?? [];
  if (uid === undefined) throw new BentoError("USAGE", `--user must be UID or UID:GID, not ${JSON.stringify(user)}`);
  return { uid: Number(uid), gid: Number(gid) };
}

async function publish(store: Store, image: StoredImage, options: ImageOptions): Promise<string> {
  const { config, layers, origin } = image;
  if (options.target.startsWith(DOCKER)) {
    const name = options.target.slice(DOCKER.length);
    await (await options.connectDaemon()).load(
      writeDockerArchive(store, image, /:[^/]*$/.test(name) ? name : `${name}:latest`),
    );
    return config.digest;
  }
  const target = parseReference(options.target);
  const tag = target.tag ?? "latest";
  const bytes = Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: mediaTypes.manifest, config, layers }));
  const sharing =
    origin?.kind === "registry" && target.kind === "registry" && origin.host === target.host
      ? origin.repository
      : undefined;
  return withRepository(target, "push", options, async (repository) => {
    // A workspace's `latest` and `cp-N` are its history.
    if ((await repository.getManifest(tag))?.bytes.includes(mediaTypes.workspace)) {
      throw new BentoError("CONFLICT", `${options.target} is a checkpoint, which an image must not replace`, {
        hint: "Choose another tag or repository.",
      });
    }
    await uploadBlobs(store, repository, [config, ...layers], { ...operationOf(options), mountSource: () => sharing });
    await repository.putManifest({ mediaType: mediaTypes.manifest, digest: digestOf(bytes), bytes }, tag);
    return digestOf(bytes);
  });
}
