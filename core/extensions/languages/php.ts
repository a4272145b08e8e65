import type { Extension } from "../extension.ts";

/** Composer installs source only, so nothing needs rebuilding. */
export const php: Extension = {
  name: "php",
  markers: ["composer.json"],
  nested: true,
  layers: () => ({ deps: ["/vendor/"] }),
};
