import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Env } from "./operation.ts";
import { standalone } from "./version.ts";

/** A file of the npm package's dist folder, whether this code runs from there or from source. */
export function distFile(name: string): string {
  if (standalone) return join(dirname(process.execPath), name);
  const built = existsSync(new URL("./cli.js", import.meta.url));
  return fileURLToPath(new URL(built ? `./${name}` : `../dist/${name}`, import.meta.url));
}

/** The command that starts bento again. Under a sandbox's launcher, `process.execPath` is only the loader. */
export function selfCommand(env: Env): string[] {
  return standalone ? [env.BENTO_LAUNCHER || process.execPath] : [process.execPath, distFile("cli.js")];
}
