import { join } from "node:path";
import type { ConnectionOpts } from "e2b";
import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import { homeDir } from "../../core/fs/locations.ts";
import { readUserText } from "../../core/fs/text.ts";
import { proxyFor } from "../../core/oci/registry/proxy.ts";
import type { Env } from "../../core/operation.ts";

export type Connection = ConnectionOpts & { apiUrl: string };

const HOSTED_API = /^https:\/\/api\.e2b\.(app|dev)\/?$/;

/** The key's name has changed between versions of E2B's command line tool. */
const loginSchema = z.object({
  projectApiKey: z.optional(z.string()),
  teamApiKey: z.optional(z.string()),
  defaultTeamApiKey: z.optional(z.string()),
});

/** Spells out every setting, since the SDK would take missing ones from the process's environment. */
export function connectionFrom(env: Env): Connection {
  const apiKey = env.E2B_API_KEY?.trim() || loginKey(env);
  if (!apiKey) {
    throw new BentoError("AUTH", "No E2B API key was found", { hint: "Set E2B_API_KEY, or run `e2b auth login`." });
  }
  if (/[^!-~]/.test(apiKey)) {
    throw new BentoError("AUTH", "The E2B API key holds a space or another character that no key has");
  }
  const domain = env.E2B_DOMAIN || "e2b.app";
  const apiUrl = env.E2B_API_URL || `https://api.${domain}`;
  if (!URL.canParse(apiUrl)) throw new BentoError("CONFIG", `E2B's address is not a URL: ${apiUrl}`);
  return {
    apiKey,
    domain,
    apiUrl,
    proxy: proxyFor(new URL(apiUrl), env)?.href,
    sandboxUrl: env.E2B_SANDBOX_URL,
    httpVersion: env.E2B_HTTP_VERSION === "1.1" ? "1.1" : "2",
    debug: false,
  };
}

/** Whether this is E2B's own cloud, whose firewall is known, and not a self-hosted cluster. */
export function isHosted(connection: Connection): boolean {
  return HOSTED_API.test(connection.apiUrl);
}

function loginKey(env: Env): string | undefined {
  const file = join(homeDir(env), ".e2b", "config.json");
  const text = readUserText(file);
  if (text === undefined) return undefined;
  try {
    const login = loginSchema.parse(JSON.parse(text));
    return login.projectApiKey || login.teamApiKey || login.defaultTeamApiKey;
  } catch {
    // The parser's own message would quote the file, key included.
    throw new BentoError("CONFIG", `${file} is not a valid E2B login`, { hint: "Run `e2b auth login` again." });
  }
}
