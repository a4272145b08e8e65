import { stringify } from "yaml";
import type { Label } from "../format/label.ts";

function withSnakeCaseKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withSnakeCaseKeys);
  if (typeof value !== "object" || value === null) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => [key.replace(/[A-Z]/g, "_$&").toLowerCase(), withSnakeCaseKeys(inner)]),
  );
}

/** The bento.yaml of a checkpoint by Go bento, which stores each setting as a camel-case field of the label. */
export function goSettingsText({ task, remote, layers, ignore, env, hooks, retention }: Label): string {
  const sections = withSnakeCaseKeys({ layers, hooks, retention }) as object;
  return stringify({ task, remote, ignore, env, ...sections }, { lineWidth: 0 }).replace(/^\{\}\n$/, "");
}
