import { BentoError } from "../core/errors.ts";
import type { Log } from "../core/log.ts";
import { nearest } from "../core/nearest.ts";
import { envOf, type Operation } from "../core/operation.ts";
import type { MigrationLock } from "../endpoint/protocol.ts";
import type { Replies } from "../endpoint/replies.ts";
import {
  type Address,
  formatAddress,
  type ProviderAddress,
  parseAddress,
  parseProviderAddress,
  schemeOf,
} from "../providers/address.ts";
import { findProvider, type ProviderLookup } from "../providers/index.ts";
import type { Provider, ProviderDefinition, Sandbox } from "../providers/provider.ts";
import { connectEndpoint, type Endpoint } from "./engine/client.ts";
import { ensureEngine } from "./engine/install.ts";

export interface ControllerOptions extends ProviderLookup {
  /** What relative directories are resolved against. Default: the process's. */
  cwd?: string | undefined;
  /** Gets each step at `info`, and each request to an engine at `debug`. A pino logger fits. */
  log?: Log | undefined;
}

/** The source or the target of a migration: an address with its provider. The sandbox may not exist. */
export interface Side<Kind extends ProviderAddress = Address> {
  readonly address: Kind;
  readonly label: string;
  readonly definition: ProviderDefinition;
  readonly provider: Provider;
  readonly log: Log | undefined;
}

/** A side whose sandbox runs and whose engine has answered. */
export interface ConnectedSide extends Side {
  readonly sandbox: Sandbox;
  readonly endpoint: Endpoint;
  readonly hello: Replies["hello"];
  readonly isolated: boolean;
}

export function locate(text: string, options: ControllerOptions): Promise<Side> {
  return locateWith(parseAddress, text, options);
}

export function locateProvider(text: string, options: ControllerOptions): Promise<Side<ProviderAddress>> {
  return locateWith(parseProviderAddress, text, options);
}

async function locateWith<Kind extends ProviderAddress>(
  parse: (text: string, syntax: ProviderDefinition, cwd: string) => Kind,
  text: string,
  options: ControllerOptions,
): Promise<Side<Kind>> {
  const definition = await findProvider(schemeOf(text), options);
  const address = parse(text, definition, options.cwd ?? process.cwd());
  return {
    address,
    label: formatAddress(address),
    definition,
    provider: await definition.connect(address.scope, options),
    log: options.log,
  };
}

export function findSandbox({ provider, address }: Side, operation: Operation): Promise<Sandbox | undefined> {
  return provider.find(address.name, operation);
}

export async function requireSandbox(side: Side, operation: Operation): Promise<Sandbox> {
  const sandbox = await findSandbox(side, operation);
  if (sandbox) return sandbox;
  const names = (await side.provider.list(operation).catch(() => [])).map(({ name }) => name);
  const near = nearest(side.address.name, names).map((name) => formatAddress({ ...side.address, name }));
  throw new BentoError("NOT_FOUND", `${side.label} does not exist`, {
    hint: near.length > 0 ? `Did you mean ${near.join(" or ")}?` : undefined,
  });
}

export interface ConnectOptions extends Operation {
  role: "source" | "target";
  transferId: string;
  registry?: string | undefined;
  /** Taken in a sandbox. A directory runs no workload, and needs none. */
  lock?: MigrationLock | undefined;
  shareLogin?: boolean | undefined;
  /** The engine's command, if it has been found already. */
  engineCommand?: readonly string[] | undefined;
}

/** The caller closes the side's endpoint. */
export async function connectSide(side: Side, sandbox: Sandbox, options: ConnectOptions): Promise<ConnectedSide> {
  const { label, address, definition } = side;
  const { isolated } = definition.capabilities;
  const engineCommand = options.engineCommand ?? (await ensureEngine(sandbox, { ...options, label }));
  const { BENTO_PLAINHTTP } = envOf(options);
  const endpoint = connectEndpoint({
    sandbox,
    engineCommand,
    label,
    log: side.log,
    context: {
      dir: "",
      sandbox: isolated ? address.scheme : undefined,
      env: BENTO_PLAINHTTP ? { BENTO_PLAINHTTP } : {},
      transferId: options.transferId,
      lock: isolated ? options.lock : undefined,
    },
  });
  try {
    const workspace = address.workspace ?? sandbox.info.workspace;
    const hello = await endpoint.call("hello", { role: options.role, workspace }, options);
    endpoint.context.dir = hello.dir;
    return { ...side, sandbox, endpoint, hello, isolated };
  } catch (error) {
    await endpoint.close();
    throw error;
  }
}
