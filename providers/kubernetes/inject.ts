import type { V1Container, V1EnvVar, V1PodTemplateSpec } from "@kubernetes/client-node";
import { type Document, isMap, isSeq, type Node, visit, type YAMLMap } from "yaml";
import { BentoError } from "../../core/errors.ts";
import { DEFAULT_GRACE_SECONDS, engineParts, mergeEnv, SECRET_DIR, SECRET_VOLUME, workloadOf } from "./containers.ts";
import { parseManifests, podTemplateIn } from "./documents.ts";
import { amountOf } from "./quantity.ts";
import { runsUnderSidecar, sidecarContainer, sidecarOf, underSidecar } from "./sidecar.ts";

export interface InjectOptions {
  /** For messages. */
  file: string;
  engineImage: string;
  workspace: string;
  home?: string | undefined;
  /** May hold `$(POD_NAME)`. */
  remote?: string | undefined;
  /** A Secret with the keys `config.json` and `secret-key`, either of which may be absent. */
  secret?: string | undefined;
  container?: string | undefined;
  /** Further variables for the sidecar. */
  env?: Readonly<Record<string, string>> | undefined;
  /** What the sidecar's container requests, such as `cpu=500m,memory=1Gi`. */
  requests?: string | undefined;
  /** Carries system changes too, for which the workload's command runs under the sidecar. */
  system?: boolean | undefined;
}

export interface Injection {
  text: string;
  /** As `Kind/name`. */
  injected: string[];
  unchanged: string[];
  warnings: string[];
}

interface Manifest {
  kind?: string;
  metadata?: { name?: string; generateName?: string };
  items?: Manifest[];
  spec?: { replicas?: number; parallelism?: number; podReplacementPolicy?: string; strategy?: { type?: string } };
}

const EDITED_KEYS = ["env", "volumeMounts", "initContainers", "volumes", "command", "startupProbe"];

/** Adds the sidecar to every pod template that lacks it. Documents that need no change are kept byte for byte. */
export function injectSidecar(source: string, options: InjectOptions): Injection {
  const result: Injection = { text: "", injected: [], unchanged: [], warnings: [] };
  const documents = parseManifests(source, options.file);
  let copied = 0;
  for (const document of documents) {
    const before = result.injected.length;
    const root: Manifest | null = document.toJS();
    const items = root?.kind === "List" && Array.isArray(root.items) ? root.items : undefined;
    if (items)
      for (const [index, item] of items.entries()) injectInto(document, ["items", index], item, options, result);
    else if (root) injectInto(document, [], root, options, result);
    if (result.injected.length === before || !document.contents) continue;
    const [start, , end] = document.contents.range;
    result.text += source.slice(copied, start) + render(document, source.slice(start, end));
    copied = end;
  }
  result.text += source.slice(copied);
  if (result.injected.length + result.unchanged.length > 0) return result;
  throw new BentoError("USAGE", `${options.file} holds no Pod, Deployment, StatefulSet, Job or Sandbox`);
}

function injectInto(
  document: Document,
  at: (string | number)[],
  manifest: Manifest,
  options: InjectOptions,
  result: Injection,
): void {
  const found = podTemplateIn(manifest, options.file);
  const spec = found?.template.spec;
  if (!found || !spec) return;
  const title = `${manifest.kind}/${manifest.metadata?.name ?? manifest.metadata?.generateName ?? ""}`;
  if (sidecarOf(spec) || spec.containers.some(runsUnderSidecar)) {
    result.unchanged.push(title);
    return;
  }
  const refuse = (reason: string) =>
    new BentoError("CONFIG", `${options.file}: cannot add the sidecar to ${title}: ${reason}`);
  const workload = workloadOf(found.template, options.container);
  if (!workload.image) throw refuse(`its container ${workload.name} names no image`);
  if (spec.hostPID) throw refuse("it has hostPID, so its workload cannot be told from the node's processes");
  if (options.system && !workload.command?.length)
    throw refuse(`--system runs the workload under the sidecar, so its container ${workload.name} must name a command`);
  const graceSeconds = Math.max(spec.terminationGracePeriodSeconds ?? 0, DEFAULT_GRACE_SECONDS);
  const parts = engineParts(workload, spec, { ...options, graceSeconds });
  const wrapped = options.system ? withSettings(underSidecar(workload, parts), options) : undefined;
  const sidecar = sidecarContainer(workload, parts, parseRequests(options.requests));
  const initContainers = [...parts.setup, ...(wrapped ? [] : [withSettings(sidecar, options)])];
  const volumes = [...parts.volumes, ...(options.secret ? [secretVolume(options.secret)] : [])];
  const takenNames = [...spec.containers, ...(spec.initContainers ?? []), ...(spec.volumes ?? [])];
  const clash = takenNames.find(({ name }) => [...initContainers, ...volumes].some((ours) => ours.name === name));
  if (clash) throw refuse(`it uses the name ${clash.name} already`);

  const mounted = parts.mounts.find((ours) => workload.volumeMounts?.some((own) => own.mountPath === ours.mountPath));
  if (mounted) throw refuse(`it mounts ${mounted.mountPath} already`);

  const specPath = [...at, ...found.path, "spec"];
  const specNode = document.getIn(specPath);
  const workloadNode = document.getIn([...specPath, "containers", spec.containers.indexOf(workload)]);
  if (!isMap(specNode) || !isMap(workloadNode)) throw refuse("its spec or container is a YAML alias");
  const edited = [specNode, workloadNode].flatMap((node) => [node, ...EDITED_KEYS.map((key) => node.get(key, true))]);
  writeOutAliasesOf(document, edited);
  extend(document, workloadNode, "env", workload.env, wrapped?.env ?? parts.workloadEnv);
  extend(document, workloadNode, "volumeMounts", workload.volumeMounts, wrapped?.volumeMounts ?? parts.mounts);
  for (const key of ["command", "startupProbe"] as const)
    if (wrapped) workloadNode.set(key, copyOf(document, wrapped[key]));
  specNode.set("shareProcessNamespace", true);
  specNode.set("terminationGracePeriodSeconds", graceSeconds);
  extend(document, specNode, "initContainers", spec.initContainers, initContainers, "first");
  extend(document, specNode, "volumes", spec.volumes, volumes);
  // A rolling update would run the next pod before this one has pushed its last work.
  if (manifest.kind === "Deployment" && manifest.spec?.strategy?.type !== "Recreate") {
    document.setIn([...at, "spec", "strategy"], copyOf(document, { type: "Recreate" }));
  }
  result.injected.push(title);
  result.warnings.push(...warningsFor(manifest, found.template, options).map((warning) => `${title}: ${warning}`));
}

function parseRequests(text: string | undefined): Record<string, string> | undefined {
  if (text === undefined) return undefined;
  const pairs = text.split(",").map((pair) => {
    const [, name, amount = ""] = /^(cpu|memory|ephemeral-storage)=(.+)$/.exec(pair) ?? [];
    if (name && amountOf(amount) >= 0) return [name, amount];
    throw new BentoError("USAGE", `--requests takes amounts such as cpu=500m,memory=1Gi, not ${JSON.stringify(pair)}`);
  });
  return Object.fromEntries(pairs);
}

function withSettings<Sidecar extends Pick<V1Container, "env" | "volumeMounts">>(
  sidecar: Sidecar,
  { remote, secret, env = {} }: InjectOptions,
): Sidecar {
  const values = { ...(remote && { BENTO_REMOTE: remote }), ...(secret && { DOCKER_CONFIG: SECRET_DIR }), ...env };
  const settings: V1EnvVar[] = Object.entries(values).map(([name, value]) => ({ name, value }));
  if (settings.some(({ value }) => value?.includes("$(POD_NAME)"))) {
    settings.unshift({ name: "POD_NAME", valueFrom: { fieldRef: { fieldPath: "metadata.name" } } });
  }
  const mounts = [...(sidecar.volumeMounts ?? [])];
  if (secret) {
    const secretKeyRef = { name: secret, key: "secret-key", optional: true };
    settings.push({ name: "BENTO_SECRET_KEY", valueFrom: { secretKeyRef } });
    mounts.push({ name: SECRET_VOLUME, mountPath: SECRET_DIR, readOnly: true });
  }
  return { ...sidecar, env: mergeEnv(sidecar.env ?? [], settings), volumeMounts: mounts };
}

function secretVolume(secretName: string) {
  return { name: SECRET_VOLUME, secret: { secretName } };
}

/** What we add to a node must not appear wherever an alias repeats it. */
function writeOutAliasesOf(document: Document, edited: unknown[]): void {
  visit(document, {
    Alias(_key, alias) {
      const source = alias.resolve(document);
      return source && edited.includes(source) ? copyOf(document, source.toJS(document)) : undefined;
    },
  });
}

/** Through JSON, or an object that two containers share would become an anchor and an alias. */
function copyOf(document: Document, value: object): Node {
  return document.createNode(JSON.parse(JSON.stringify(value)));
}

/** Adds to a list in place, so that its comments stay. One that is absent, an alias or merged in is written out. */
function extend(
  document: Document,
  parent: YAMLMap,
  key: string,
  current: object[] | undefined,
  added: object[],
  place: "first" | "last" = "last",
): void {
  if (added.length === 0) return;
  if (!isSeq(parent.get(key))) parent.set(key, copyOf(document, current ?? []));
  const list = parent.get(key);
  if (!isSeq(list)) return;
  if (list.items.length === 0) list.flow = false;
  list.items.splice(place === "first" ? 0 : list.items.length, 0, ...added.map((item) => copyOf(document, item)));
}

function warningsFor({ kind, spec }: Manifest, template: V1PodTemplateSpec, options: InjectOptions): string[] {
  const remote =
    options.remote ?? workloadOf(template, options.container).env?.find(({ name }) => name === "BENTO_REMOTE")?.value;
  if (!remote) return ["with no --remote, checkpoints stay in the pod, and a replacement has nothing to restore."];
  const perPod = remote.includes("$(POD_NAME)");
  const warnings = [];
  if ((spec?.replicas ?? spec?.parallelism ?? 1) > 1 && !perPod) {
    warnings.push("its pods would share one remote. In a StatefulSet, put $(POD_NAME) in --remote.");
  }
  if (perPod && (kind === "Deployment" || kind === "Job")) {
    warnings.push("a replacement pod has another name, so it will not find the checkpoints under $(POD_NAME).");
  }
  if (kind === "Deployment" && spec?.strategy?.type !== "Recreate") {
    warnings.push("its strategy is now Recreate: a rolling update starts the next pod before the old one's last push.");
  }
  if (kind === "Deployment") {
    warnings.push("after an eviction, its next pod may start before the old one's last push. A StatefulSet waits.");
  }
  if (kind === "Job" && spec?.podReplacementPolicy !== "Failed") {
    warnings.push("set podReplacementPolicy: Failed, so that a replacement waits for the old pod's last push.");
  }
  return warnings;
}

/** The document's contents in the original's style. Comments before and after them stay in the source text. */
function render(document: Document, original: string): string {
  if (isJson(original)) return `${JSON.stringify(document.toJS(), null, 2)}${/\s*$/.exec(original)?.[0]}`;
  const bare = document.clone();
  bare.commentBefore = null;
  bare.comment = null;
  if (bare.directives) Object.assign(bare.directives, { docStart: null, docEnd: false });
  if (isMap(bare.contents)) {
    bare.contents.commentBefore = null;
    const [first] = bare.contents.items;
    Object.assign(first?.key ?? {}, { commentBefore: null, spaceBefore: false });
  }
  const indent = /^(?:metadata|spec):.*\n(?:\s*#.*\n)*( +)/m.exec(original)?.[1]?.length ?? 2;
  const indentSeq = !/^( *)\w+:.*\n(?:\s*#.*\n)*\1- /m.test(original);
  const flowCollectionPadding = /[[{] \S/.test(original);
  return bare.toString({ indent, indentSeq, flowCollectionPadding, lineWidth: 0, directives: false });
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
