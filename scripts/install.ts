// npm run install:global: installs the package, and makes its commands run the standalone binary, which is faster.
import { execSync } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import manifest from "../package.json" with { type: "json" };
import { buildBinary } from "./binary.ts";

// `npm run` describes this checkout in variables that would steer the install.
const own = Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name));

function npm(args: string): string {
  const env = Object.fromEntries(own);
  return execSync(`npm ${args}`, { env, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] }).trim();
}

const temp = mkdtempSync(join(tmpdir(), "bento-package-"));
try {
  const tarball = join(temp, npm(`pack --silent --pack-destination "${temp}"`));
  npm(`install --global --prefer-offline --no-audit --no-fund --loglevel=error "${tarball}"`);
} finally {
  rmSync(temp, { recursive: true, force: true });
}

// On Windows npm's commands are scripts that start Node.
if (process.platform !== "win32") {
  // Beside the package's source, from which it compiles the engines for other platforms.
  const binary = join(npm("root --global"), manifest.name, "dist", "bento");
  const bin = join(npm("prefix --global"), "bin");
  await buildBinary(binary);
  for (const command of Object.keys(manifest.bin)) {
    rmSync(join(bin, command), { force: true });
    symlinkSync(relative(bin, binary), join(bin, command));
  }
}
console.log(`Installed bento ${manifest.version}. \`npm uninstall --global ${manifest.name}\` removes it.`);
