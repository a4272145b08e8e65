import { isApproved } from "../../core/config/approvals.ts";
import { splitGuarded } from "../../core/config/guarded.ts";
import { parseSettings } from "../../core/config/parse.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { BentoError } from "../../core/errors.ts";
import { parseRemote, repositoryName } from "../../core/oci/reference.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { TrustedWorkspace } from "../migration/hand-over.ts";
import type { ConnectedSide, ControllerOptions, Side } from "../side.ts";
import { borrowLogin, checkLastingLogin, type LoginChoices, SHARE_LOGIN_HINT } from "./logins.ts";

/** A token with less than this left is replaced before it is used. */
const TOKEN_MARGIN_MS = 20_000;
const LOOPBACK = /^(localhost|127\.[\d.]+|\[::1\]|0\.0\.0\.0)(:\d+)?\//;

export interface Route {
  /** What the source pushes to and the target pulls from. Absent: the controller relays. */
  readonly repository?: string | undefined;
  /** Gets a copy from this machine, because sandboxes cannot reach it or have no login. The controller relays. */
  readonly mirror?: string | undefined;
  /** Where the target's sidecar pushes. */
  readonly sidecarRemote?: string | undefined;
  /** Sandboxes may get this machine's own login. */
  readonly shareLogin?: boolean | undefined;
}

export interface RouteOptions extends ControllerOptions {
  /** A repository. Default: `remote` in bento.yaml, if this machine trusts it. */
  via?: string | undefined;
  /** Relays through this machine, whatever bento.yaml says. */
  relay?: boolean | undefined;
}

/** `via` in its canonical form. It is checked before anything is touched. */
export function explicitRepository({ via, relay, cwd }: RouteOptions): string | undefined {
  if (via !== undefined && relay) throw new BentoError("USAGE", "--via and --relay exclude each other");
  return via === undefined ? undefined : repositoryName(parseRemote(via, cwd));
}

export function isRegistry(repository: string | undefined): repository is string {
  return repository !== undefined && !repository.startsWith("file://");
}

export interface RouteFacts {
  /** The target is the last. */
  sides: Side[];
  workspace: TrustedWorkspace;
  /** What the source says. A sandbox could name any registry, and would then be handed our login for it. */
  claimed: Pick<Replies["hello"], "settings" | "sidecarRemote">;
  /** A registry that holds the checkpoint already. */
  origin?: string | undefined;
}

export async function chooseRoute(
  { sides, workspace, claimed, origin }: RouteFacts,
  options: RouteOptions & LoginChoices,
): Promise<Route> {
  const via = explicitRepository(options);
  const involvesSandbox = sides.some(({ definition }) => definition.capabilities.isolated);
  const configured = involvesSandbox ? registryOf(workspace.settings.remote) : undefined;
  const inherited = involvesSandbox ? trustedSidecarRemote(claimed.sidecarRemote, workspace, options) : undefined;
  const mustUseRegistry = sides.find(({ definition }) => !definition.capabilities.relay);
  const mirror = involvesSandbox && !isRegistry(via) ? via : undefined;
  const fallback = options.relay ? undefined : (origin ?? configured ?? (mustUseRegistry && inherited));
  const repository = mirror ? undefined : (via ?? fallback);

  const named = parseSettings(claimed.settings ?? "", SETTINGS_FILE).settings.remote;
  for (const remote of new Set([named !== workspace.settings.remote && named, !inherited && claimed.sidecarRemote])) {
    if (remote && via === undefined && involvesSandbox) {
      options.onNote?.(`Not using the source's remote ${remote}, which nobody here has approved. --via names one.`);
    }
  }
  if (mustUseRegistry && repository === undefined) {
    throw new BentoError("USAGE", `Files reach and leave ${mustUseRegistry.label} only through a registry`, {
      hint: "Pass --via REGISTRY/REPOSITORY, or set `remote` in bento.yaml.",
    });
  }
  await checkReachable(sides, repository, options);
  const { shareLogin } = options;
  const route = { repository, mirror, shareLogin, sidecarRemote: isRegistry(via) ? via : (inherited ?? configured) };
  if (route.sidecarRemote) await checkLastingLogin(sides, route.sidecarRemote, options);
  if (!involvesSandbox || !isRegistry(repository) || shareLogin) return route;

  const access = repository === origin ? "pull" : "push";
  const withheld = (await borrowLogin(repository, { ...options, access }))?.withheld;
  if (withheld === undefined) return route;
  if (!mustUseRegistry) {
    options.onNote?.(`Relaying through this machine, because ${withheld}.`);
    return { ...route, repository: undefined, mirror: access === "push" ? repository : undefined };
  }
  // A source may have a login of its own, and an origin may be public. Joining the route shows that.
  if (access === "pull" || !sides.at(-1)?.definition.capabilities.isolated) return route;
  throw new BentoError(
    "AUTH",
    `Files reach and leave ${mustUseRegistry.label} only through a registry, and ${withheld}`,
    {
      hint: SHARE_LOGIN_HINT,
    },
  );
}

async function checkReachable(sides: Side[], repository: string | undefined, operation: Operation): Promise<void> {
  const reference = repository === undefined ? undefined : parseRemote(repository);
  if (reference?.kind !== "registry") return;
  for (const { provider } of sides) await provider.checkRegistry?.(reference.host, operation);
}

function registryOf(remote: string | undefined): string | undefined {
  return isRegistry(remote) ? repositoryName(parseRemote(remote)) : undefined;
}

function trustedSidecarRemote(
  remote: string | undefined,
  workspace: TrustedWorkspace,
  operation: Operation,
): string | undefined {
  const approved = splitGuarded({ remote }).guarded.every((setting) =>
    isApproved(workspace.id, setting, envOf(operation)),
  );
  return workspace.trust || approved ? registryOf(remote) : undefined;
}

/** Runs a call that uses the route, with a login that is still good. */
export type OnRoute = <T>(operation: Operation, call: () => Promise<T>) => Promise<T>;

/** Gives a side what it needs for the route's repository, and has it prove that it gets there. */
export async function joinRoute(
  side: ConnectedSide,
  { repository, shareLogin }: Route,
  access: "push" | "pull",
  operation: Operation,
): Promise<OnRoute> {
  if (repository === undefined) return (_operation, call) => call();
  let expiry = 0;
  let withheld: string | undefined;
  const logIn = async (now: Operation): Promise<void> => {
    const login = side.isolated ? await borrowLogin(repository, { ...now, access, shareLogin }) : undefined;
    side.endpoint.context.dockerConfig = login?.dockerConfig;
    withheld = login?.withheld;
    expiry = login?.expiresAt?.getTime() ?? Number.POSITIVE_INFINITY;
  };
  const onRoute: OnRoute = async (now, call) => {
    for (;;) {
      if (Date.now() > expiry - TOKEN_MARGIN_MS) await logIn(now);
      const wasValid = Date.now() < expiry;
      try {
        return await call();
      } catch (error) {
        // A long transfer outlives its token. The blobs that got through are skipped the next time.
        const hasExpired = error instanceof BentoError && error.code === "AUTH" && wasValid && Date.now() >= expiry;
        if (!hasExpired) throw error;
      }
    }
  };
  try {
    await onRoute(operation, () => side.endpoint.call("checkRoute", { repository, access }, operation));
  } catch (cause) {
    if (!(cause instanceof BentoError)) throw cause;
    if (cause.code === "AUTH" && withheld) {
      throw new BentoError("AUTH", `${cause.message}, and ${withheld}`, { hint: SHARE_LOGIN_HINT, cause });
    }
    if (cause.code === "AUTH" && access === "pull") {
      // Some registries refuse a repository until the source's first push has made it. The first copy will tell.
      expiry = 0;
      return onRoute;
    }
    if (cause.code !== "NETWORK" || !side.isolated) throw cause;
    const reason = LOOPBACK.test(repository)
      ? "Inside a sandbox, that address is the sandbox itself."
      : (cause.hint ?? "");
    const hint = `${reason} Pass --via with a registry that ${side.label} can reach, or --relay to use none.`;
    throw new BentoError("NETWORK", cause.message, { hint: hint.trim(), cause });
  }
  return onRoute;
}
