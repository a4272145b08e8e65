// The part of devcontainer.json (https://containers.dev/implementors/json_reference/) that bento follows.
import JSON5 from "json5";
import * as z from "zod/mini";
import { BentoError, messageOf } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import type { Port } from "../../providers/provider.ts";

/** In the order in which they run. */
export const LIFECYCLE = ["onCreateCommand", "updateContentCommand", "postCreateCommand", "postStartCommand"] as const;

/** Settings of editors, which say nothing about the container. */
const EDITOR_KEYS = new Set(
  "$schema name customizations settings extensions portsAttributes otherPortsAttributes shutdownAction waitFor userEnvProbe".split(
    " ",
  ),
);

const oneCommand = z.union([z.string(), z.array(z.string())]);
const command = z.optional(z.union([oneCommand, z.record(z.string(), oneCommand)]));
const port = z.union([z.number(), z.string()]);
const variables = z.optional(z.record(z.string(), z.nullable(z.string())));
const known = {
  image: z.optional(z.string()),
  remoteUser: z.optional(z.string()),
  containerUser: z.optional(z.string()),
  containerEnv: variables,
  remoteEnv: variables,
  forwardPorts: z.optional(z.array(port)),
  appPort: z.optional(z.union([port, z.array(port)])),
  onCreateCommand: command,
  updateContentCommand: command,
  postCreateCommand: command,
  postStartCommand: command,
};
const schema = z.looseObject(known);

export interface LifecycleStep {
  name: (typeof LIFECYCLE)[number];
  /** Shell commands that run side by side. */
  scripts: string[];
}

export interface DevcontainerConfig {
  image: string | undefined;
  /** The key that says how to build an image, if there is one. */
  builtBy: string | undefined;
  user: string | undefined;
  containerEnv: [name: string, value: string][];
  /** These may refer to `containerEnv`. Null takes a variable away. */
  remoteEnv: [name: string, value: string | null][];
  ports: Port[];
  steps: LifecycleStep[];
  unsupported: string[];
}

export function parseDevcontainer(file: string, text: string): DevcontainerConfig {
  const config = validate(file, text);
  const unsupported = Object.entries(config).flatMap(([key, value]) =>
    Object.hasOwn(known, key) || EDITOR_KEYS.has(key) || isEmpty(value) ? [] : key,
  );
  const variablesOf = (key: "containerEnv" | "remoteEnv"): [string, string | null][] =>
    Object.entries(config[key] ?? {}).filter(([name]) => {
      const isUsable = /^[A-Za-z_]\w*$/.test(name) && name !== "__proto__" && !name.startsWith("BENTO_");
      if (!isUsable) unsupported.push(`${key}.${name}`);
      return isUsable;
    });
  const ports = new Map<number, Port>();
  for (const given of [...(config.forwardPorts ?? []), ...[config.appPort ?? []].flat()]) {
    const parsed = portOf(String(given));
    if (parsed) ports.set(parsed.port, parsed);
    else unsupported.push(`the port ${given}`);
  }
  return {
    image: config.image,
    builtBy: ["build", "dockerFile", "dockerComposeFile"].find((key) => config[key] !== undefined),
    user: config.remoteUser ?? config.containerUser,
    containerEnv: variablesOf("containerEnv").map(([name, value]) => [name, value ?? ""]),
    remoteEnv: variablesOf("remoteEnv"),
    ports: [...ports.values()],
    steps: LIFECYCLE.map((name) => ({ name, scripts: scriptsOf(config[name]) })).filter(
      ({ scripts }) => scripts.length > 0,
    ),
    unsupported,
  };
}

function validate(file: string, text: string): z.infer<typeof schema> {
  let document: unknown;
  try {
    document = JSON5.parse(text);
  } catch (cause) {
    throw new BentoError("CONFIG", `${file}: ${messageOf(cause).replace(/^JSON5: /, "")}`, { cause });
  }
  const result = schema.safeParse(document);
  if (result.success) return result.data;
  const key = result.error.issues[0]?.path.join(".");
  throw new BentoError("CONFIG", key ? `${file}: ${key} has the wrong type` : `${file} does not hold an object`);
}

function isEmpty(value: unknown): boolean {
  return typeof value === "object" ? Object.keys(value ?? {}).length === 0 : value === "";
}

/** A file in the workspace does not get to open this machine to the network, so all is published on loopback. */
function portOf(text: string): Port | undefined {
  const [, outer, inner] = /^(?:(?:localhost|[\d.]{7,15}):)?(?:(\d+):)?(\d+)(?:\/tcp)?$/.exec(text) ?? [];
  const [hostPort, port] = [Number(outer ?? inner), Number(inner)];
  return port >= 1 && port <= 65535 && hostPort <= 65535 ? { hostPort, port } : undefined;
}

/** Text is for a shell, a list is a program with its arguments, and an object holds several of either. */
function scriptsOf(given: z.infer<typeof command>): string[] {
  const commands = typeof given === "object" && !Array.isArray(given) ? Object.values(given) : [given ?? ""];
  return commands.filter((each) => each.length > 0).map((each) => (typeof each === "string" ? each : quote(...each)));
}
