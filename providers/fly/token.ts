import { execFile } from "node:child_process";
import { join } from "node:path";
import { parse } from "yaml";
import * as z from "zod/mini";
import { BentoError, errno } from "../../core/errors.ts";
import { homeDir } from "../../core/fs/locations.ts";
import { readUserText } from "../../core/fs/text.ts";
import type { Env } from "../../core/operation.ts";

const MACAROON = /^(fm1r|fm1a|fm2)_/;
const REFRESH_TIMEOUT_MS = 30_000;
const loginSchema = z.nullable(z.object({ access_token: z.nullish(z.string()) }));

/** The token that flyctl would use, without its scheme: fly-admin adds one. */
export function flyToken(env: Env): string {
  const text = (env.FLY_ACCESS_TOKEN || env.FLY_API_TOKEN || loginToken(env))?.trim();
  if (!text) {
    throw new BentoError("AUTH", "No Fly token was found", { hint: "Set FLY_API_TOKEN, or run `fly auth login`." });
  }
  if (/[^ -~]/.test(text)) {
    throw new BentoError("AUTH", "The Fly token holds a line break or another character that no token has");
  }
  // A login holds several tokens. The Machines API takes its macaroons, if there are any.
  const tokens = text.replace(/^((FlyV1|Bearer) +)+/i, "").split(/ *, */);
  const macaroons = tokens.filter((token) => MACAROON.test(token));
  return (macaroons.length > 0 ? macaroons : tokens).join(",");
}

/** Whether the token is flyctl's login, which lasts minutes, and not one from a variable. */
export function usesLogin(env: Env): boolean {
  return !env.FLY_ACCESS_TOKEN && !env.FLY_API_TOKEN;
}

/** A token to replace one that was refused. Any command of flyctl renews its login, and writes it back. */
export async function renewedToken(refused: string, env: Env): Promise<string> {
  if (!usesLogin(env)) return refused;
  for (const program of ["flyctl", "fly"]) {
    if (flyToken(env) !== refused) break;
    const options = { env: { ...env, FLY_NO_UPDATE_CHECK: "1" }, timeout: REFRESH_TIMEOUT_MS };
    const failure = await new Promise((resolve) =>
      execFile(program, ["auth", "whoami"], options, resolve).stdin?.end(),
    );
    if (errno(failure) !== "ENOENT") break;
  }
  return flyToken(env);
}

function loginToken(env: Env): string | undefined {
  const file = join(env.FLY_CONFIG_DIR || join(homeDir(env), ".fly"), "config.yml");
  const text = readUserText(file);
  if (text === undefined) return undefined;
  try {
    return loginSchema.parse(parse(text))?.access_token ?? undefined;
  } catch {
    // The parser's own message would quote the file, token included.
    throw new BentoError("CONFIG", `${file} is not a valid Fly login`, { hint: "Run `fly auth login` again." });
  }
}
