import type { Settings } from "./schema.ts";

/** Whether bento.yaml asks sandboxes to carry their system changes. */
export function carriesSystem({ system }: Pick<Settings, "system">): boolean {
  return typeof system === "object" ? system.enabled === true : system === true;
}
