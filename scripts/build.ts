// Builds the npm package (dist/cli.js, dist/index.js) and the standalone binary (dist/bento). Run with Bun.
// With --package, it builds what npm packs instead: type declarations, and no binary.
import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import lock from "../package-lock.json" with { type: "json" };
import { buildBinary, WORKER } from "./binary.ts";

/** Large, and loaded only by the commands that use them. The rest is bundled, which starts faster. */
const EXTERNAL = [
  "dockerode",
  "@kubernetes/client-node",
  "e2b",
  "fly-admin",
  "@modelcontextprotocol/sdk",
  "pino",
  "libsql",
  "fzstd",
];

rmSync("dist", { recursive: true, force: true });
const { outputs } = await Bun.build({
  entrypoints: ["cli/main.ts", "index.ts", WORKER],
  outdir: "dist",
  target: "node",
  splitting: true,
  external: EXTERNAL,
  naming: { entry: "[name].js", chunk: "chunk-[hash].js" },
});
writeFileSync("dist/cli.js", '#!/usr/bin/env node\nimport "./main.js";\n');
chmodSync("dist/cli.js", 0o755);

// What controller/engine/linux.ts needs in order to compile the binary where the package is installed.
const hash = createHash("sha256").update(JSON.stringify(lock));
for (const output of outputs) hash.update(await output.text());
const bunPackages = Object.entries(lock.packages).filter(([path]) => path.startsWith("node_modules/@oven/"));
const bun = bunPackages.map(([path, { version, integrity }]) => [
  path.replace("node_modules/", ""),
  { version, integrity },
]);
writeFileSync("dist/build.json", JSON.stringify({ id: hash.digest("hex").slice(0, 16), bun: Object.fromEntries(bun) }));

if (process.argv.includes("--package")) {
  execSync("node node_modules/typescript/bin/tsc --project tsconfig.types.json", { stdio: ["ignore", 2, 2] });
} else {
  await buildBinary("dist/bento");
}
