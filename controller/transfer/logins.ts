// Which registry login a sandbox gets: a token that is shown to be limited, or with --share-login this machine's own.
import { BentoError } from "../../core/errors.ts";
import { type DelegatedLogin, delegateLogin, type LoginOptions } from "../../core/oci/login.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { findSandbox, type Side } from "../side.ts";

export const SHARE_LOGIN_HINT =
  "--share-login gives sandboxes this machine's login. Use an account that opens only this repository.";

export interface LoginChoices extends Operation {
  shareLogin?: boolean | undefined;
  providerOptions?: Readonly<Record<string, string>> | undefined;
}

/** This machine's login, for a sandbox. A registry that only sandboxes can reach is left to their own logins. */
export function borrowLogin(repository: string, options: LoginOptions): Promise<DelegatedLogin | undefined> {
  const env = { BENTO_REGISTRY_RETRIES: "1", BENTO_REGISTRY_TIMEOUT: "10", ...envOf(options) };
  return delegateLogin(repository, { ...options, env }).catch((error) => {
    if (error instanceof BentoError && error.code === "NETWORK") return undefined;
    throw error;
  });
}

/** Refuses a target that would keep its work only in `remote`, and could not go on reaching it. */
export async function checkLastingLogin(sides: Side[], remote: string, options: LoginChoices): Promise<void> {
  const [target, source] = sides.toReversed();
  if (!target?.definition.needsRemote || options.shareLogin) return;
  const login = await borrowLogin(remote, { ...options, access: "push" });
  if (!login?.withheld && !login?.expiresAt) return;
  const inherited = source?.address.scheme === target.address.scheme ? await findSandbox(source, options) : undefined;
  const existing = await findSandbox(target, options);
  const remedy = target.definition.needsRemote(
    { ...inherited?.info.options, ...options.providerOptions },
    existing?.info,
  );
  if (remedy === undefined) return;
  const problem = login.withheld ?? `its token would expire at ${login.expiresAt?.toISOString()}`;
  throw new BentoError("AUTH", `${target.label} would have no lasting copy of its work but ${remote}, and ${problem}`, {
    hint: `${SHARE_LOGIN_HINT} ${remedy}`.trim(),
  });
}

/** The Docker `config.json` for a sidecar that pushes to `remote`. Says so if that will not last. */
export async function sidecarLogin(remote: string, options: LoginChoices): Promise<string | undefined> {
  const login = await borrowLogin(remote, { ...options, access: "push", durable: options.shareLogin });
  const problem = login?.expiresAt
    ? `The sidecar's token for ${remote} expires at ${login.expiresAt.toISOString()}. After that it cannot push`
    : login?.withheld && `The sidecar gets no login for ${remote}, so it cannot push`;
  if (problem) {
    options.onNote?.(`${problem}, unless the sandbox has a login of its own. --share-login gives it this machine's.`);
  }
  return login?.dockerConfig;
}
