import { execFile } from "node:child_process";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import type { Env } from "../../operation.ts";
import { textOf } from "../files.ts";

/** Whom git names as the author of a commit. */
export interface Identity {
  name?: string | undefined;
  email?: string | undefined;
}

/** As git has it in `dir`. Empty where git is not installed. */
export async function readIdentity(dir: string, env: Env): Promise<Identity> {
  const get = (key: string): Promise<string | undefined> =>
    new Promise((resolve) => {
      execFile("git", ["config", "--get", key], { cwd: dir, env }, (_error, stdout) =>
        resolve(stdout.trim() || undefined),
      );
    });
  const [name, email] = await Promise.all([get("user.name"), get("user.email")]);
  return { name: env.GIT_AUTHOR_NAME || name, email: env.GIT_AUTHOR_EMAIL || email };
}

/** Adds it to a home's .gitconfig, unless that names a user. Needs no git. */
export function giveIdentity(home: string, { name, email }: Identity): void {
  const file = join(home, ".gitconfig");
  const quoted = (value: string): string => `"${value.replace(/["\\]/g, "\\$&").replace(/\p{Cc}/gu, " ")}"`;
  const lines = Object.entries({ name, email }).flatMap(([key, value]) =>
    value ? `\t${key} = ${quoted(value)}\n` : [],
  );
  if (lines.length > 0 && !/^\s*\[user\]/im.test(textOf(file) ?? ""))
    appendFileSync(file, `\n[user]\n${lines.join("")}`);
}
