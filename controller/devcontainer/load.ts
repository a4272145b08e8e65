// Finds a workspace's devcontainer.json, and works out what of it a target gets. Nothing changes on either side.
import { createServer } from "node:net";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { isApproved, recordApprovals } from "../../core/config/approvals.ts";
import { BentoError } from "../../core/errors.ts";
import { decodeUserText, readUserText } from "../../core/fs/text.ts";
import { envOf, type Operation, operationOf } from "../../core/operation.ts";
import type { Port } from "../../providers/provider.ts";
import type { TargetOptions } from "../migration/target-options.ts";
import type { ConnectedSide, Side } from "../side.ts";
import { type DevcontainerConfig, parseDevcontainer } from "./config.ts";
import { expand, localVariablesIn, type Scope } from "./variables.ts";

/** Names the configuration that a sandbox was made from, so that the next move follows it too. */
export const DEVCONTAINER_LABEL = "dev.bento.devcontainer";
const MAIN = "default";
/** Fits in a label, and is one folder's name. */
const NAME = /^[A-Za-z0-9](?:[\w.-]{0,61}[A-Za-z0-9])?$/;
const MAX_FILE_BYTES = 256 * 1024;

type Options = TargetOptions & Operation & { targets?: readonly string[] };

/** A devcontainer.json, cut down to what the user has approved. */
export interface Devcontainer extends Pick<DevcontainerConfig, "containerEnv" | "remoteEnv" | "steps"> {
  name: string;
  scope: Scope;
  /** The caller's options, with the file's filled in where they are absent. */
  options: Pick<TargetOptions, "image" | "providerOptions" | "ports">;
}

/** Where the file comes from. `read` gives undefined for a path that is not there. */
export interface WorkspaceFiles {
  workspaceId: string;
  dir: string;
  read(path: string): Promise<string | undefined>;
  /** Those of the sandbox that holds the files. */
  labels?: Readonly<Record<string, string>>;
}

export function filesOfSide({ hello, isolated, sandbox }: ConnectedSide, operation: Operation): WorkspaceFiles {
  const { dir, workspaceId } = hello;
  return {
    workspaceId,
    dir,
    labels: sandbox.info.labels,
    async read(path) {
      if (!isolated) return readUserText(join(dir, path));
      const command = ["/bin/sh", "-c", `[ -f "$1" ] && head -c ${MAX_FILE_BYTES} "$1"`, "sh", `${dir}/${path}`];
      const { exitCode, stdout } = await sandbox.exec(command, operationOf(operation));
      return exitCode === 0 ? stdout : undefined;
    },
  };
}

export function filesOfCheckpoint(
  workspaceId: string,
  options: Operation & { dir: string; ref: string },
): WorkspaceFiles {
  return {
    workspaceId,
    dir: options.dir,
    async read(path) {
      const { readCheckpointFile } = await import("../../core/checkpoint/read/read-file.ts");
      try {
        return decodeUserText(await buffer(readCheckpointFile({ ...options, path, unseal: true })), path).text;
      } catch (error) {
        if (error instanceof BentoError && error.code === "NOT_FOUND") return undefined;
        throw error;
      }
    },
  };
}

/** Undefined unless `devcontainer` is set, or the source was made that way. */
export async function loadDevcontainer(
  files: WorkspaceFiles,
  target: Side,
  options: Options,
): Promise<Devcontainer | undefined> {
  const isAsked = Boolean(options.devcontainer);
  const name = options.devcontainer === true ? MAIN : (options.devcontainer ?? files.labels?.[DEVCONTAINER_LABEL]);
  if (!name) return undefined;
  if (!target.definition.capabilities.isolated) {
    if (isAsked) throw new BentoError("USAGE", `${target.label} is a directory, so it takes no --devcontainer`);
    return undefined;
  }
  if (!NAME.test(name)) throw new BentoError("USAGE", `${JSON.stringify(name)} cannot name a folder in .devcontainer`);
  const paths =
    name === MAIN
      ? [".devcontainer/devcontainer.json", ".devcontainer.json"]
      : [`.devcontainer/${name}/devcontainer.json`];
  for (const path of paths) {
    const text = await files.read(path);
    if (text === undefined) continue;
    const config = parseDevcontainer(path, text);
    const approved = approve(config, files, options, (items) =>
      options.onNote?.(`These parts of ${path} need --trust, and are left out: ${items.join("; ")}`),
    );
    // The file may have changed in the sandbox, so a later move keeps the source's image, user and ports.
    const own = isAsked ? await targetOptions(path, config, approved.scope, target, options) : {};
    return { name, containerEnv: config.containerEnv, remoteEnv: config.remoteEnv, ...approved, options: own };
  }
  if (!isAsked) return undefined;
  throw new BentoError("NOT_FOUND", `The workspace has no ${paths.join(" or ")}`, {
    hint: "For .devcontainer/NAME/devcontainer.json, pass --devcontainer-name NAME.",
  });
}

/** The file travels with the workspace, and anyone may have written it. An approval holds until the text changes. */
function approve(
  { image = "", user = "", containerEnv, remoteEnv, steps }: DevcontainerConfig,
  { workspaceId, dir }: WorkspaceFiles,
  options: Options,
  onWithheld: (items: string[]) => void,
): Pick<Devcontainer, "steps" | "scope"> {
  const env = envOf(options);
  const withheld: string[] = [];
  const allows = (key: string, value: unknown, description: string): boolean => {
    const setting = { key: `devcontainer.${key}`, value, fragment: {} };
    if (options.trust) recordApprovals(workspaceId, [setting], env);
    const isAllowed = options.trust === true || isApproved(workspaceId, setting, env);
    if (!isAllowed) withheld.push(description);
    return isAllowed;
  };
  const allowed = steps.filter(({ name, scripts }) => allows(name, scripts, `${name} (${scripts.join(" & ")})`));
  const values = [...containerEnv, ...remoteEnv].map(([, value]) => value ?? "");
  const asked = [image, user, ...values, ...allowed.flatMap(({ scripts }) => scripts)].flatMap(localVariablesIn);
  const names = [...new Set(asked)].filter(
    (name) => env[name] !== undefined && allows("localEnv", name, `this machine's $${name}`),
  );
  if (withheld.length > 0) onWithheld(withheld);
  return {
    steps: allowed,
    scope: { localFolder: dir, localEnv: Object.fromEntries(names.map((name) => [name, env[name]])) },
  };
}

async function targetOptions(
  path: string,
  config: DevcontainerConfig,
  scope: Scope,
  { definition, label }: Side,
  options: Options,
): Promise<Devcontainer["options"]> {
  const { ociImages } = definition.capabilities;
  if (config.builtBy && !config.image && !options.image) {
    throw new BentoError("USAGE", `${path} has ${config.builtBy} and no image, and bento builds none`, {
      hint: "Build it, as with `devcontainer build --workspace-folder . --image-name NAME`, and add --image NAME.",
    });
  }
  const takesUser = "user" in definition.options;
  const unsupported = [
    ...config.unsupported.filter((key) => key !== config.builtBy),
    ...(config.image && !ociImages ? [`image (on ${label})`] : []),
    ...(config.user && !takesUser ? [`the user ${config.user} (on ${label})`] : []),
  ];
  if (unsupported.length > 0) options.onNote?.(`These parts of ${path} are not supported: ${unsupported.join(", ")}`);
  const user: Record<string, string> = takesUser && config.user ? { user: expand(config.user, scope) } : {};
  const isOneOfSeveral = (options.targets?.length ?? 1) > 1;
  const ports =
    options.ports ??
    (await Promise.all(config.ports.map((port) => (isOneOfSeveral ? { ...port, hostPort: 0 } : orAnyFreePort(port)))));
  return {
    image: options.image ?? (ociImages && config.image ? expand(config.image, scope) : undefined),
    providerOptions: { ...user, ...options.providerOptions },
    ports: ports.length > 0 ? ports : undefined,
  };
}

/** As editors do: the project's server may well be running on this machine too. */
function orAnyFreePort(port: Port): Promise<Port> {
  return new Promise((resolve) => {
    const probe = createServer().on("error", () => resolve({ ...port, hostPort: 0 }));
    probe.listen(port.hostPort, "127.0.0.1", () => probe.close(() => resolve(port)));
  });
}
