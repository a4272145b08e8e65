// A registry's token is whatever its service chooses to return. Some return the account's own secret.
import * as z from "zod/mini";

const LONGEST_LIFE_MS = 24 * 3600 * 1000;

const claimsSchema = z.object({
  exp: z.number(),
  access: z.nullable(
    z.array(z.object({ type: z.string(), name: z.string(), actions: z.nullable(z.array(z.string())) })),
  ),
});

export interface TokenUse {
  repository: string;
  access: "pull" | "push";
}

/** The claims of a JSON web token, as text. */
function payloadOf(token: string): string {
  const [, payload = ""] = /^[\w-]+\.([\w-]+)\.[\w-]+$/.exec(token) ?? [];
  return Buffer.from(payload, "base64url").toString();
}

function claimsOf(token: string): z.infer<typeof claimsSchema> | undefined {
  // Go reads these keys in any case, and Azure's registry capitalises them.
  const payload = payloadOf(token).replace(/"(Type|Name|Actions)"\s*:/g, (key) => key.toLowerCase());
  try {
    return claimsSchema.parse(JSON.parse(payload));
  } catch {
    return undefined;
  }
}

/** When a token stops working, if it says so itself. */
export function expiryOf(token: string): Date | undefined {
  const claims = claimsOf(token);
  return claims && new Date(claims.exp * 1000);
}

/** Whether the token's own claims confine it to this use, for a day at most, and it holds none of `secrets`. */
export function isLimited(token: string, { repository, access }: TokenUse, secrets: string[]): boolean {
  const claims = claimsOf(token);
  if (!claims || claims.exp * 1000 > Date.now() + LONGEST_LIFE_MS) return false;
  const text = token + payloadOf(token);
  if (secrets.some((secret) => text.includes(secret))) return false;
  return (claims.access ?? []).every(
    ({ type, name, actions }) =>
      type === "repository" &&
      name === repository &&
      (actions ?? []).every((action) => action === "pull" || action === access),
  );
}
