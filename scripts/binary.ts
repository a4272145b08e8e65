// bun scripts/binary.ts OUTFILE TARGET BUN: compiles for TARGET, whose Bun is the file BUN.
// The npm package ships this script, and runs it to get an engine for a sandbox.
import { readFileSync } from "node:fs";

export const WORKER = "core/archive/worker.ts";

/** Without this, a provider plugin cannot import its own dependencies. */
const PLUGIN_RESOLUTION = { autoloadPackageJson: true };

/** Commands are short and keep every core busy, so compiling all that is merely warm costs a tenth more than it saves. */
const LATE_JIT = { jitPolicy: 8 };

/** Compiles the standalone binary. `compile` adds Bun's own options, such as another target. */
export async function buildBinary(outfile: string, compile: object = {}): Promise<void> {
  const { id } = JSON.parse(readFileSync("dist/build.json", "utf8"));
  await Bun.build({
    entrypoints: ["cli/main.ts", WORKER],
    root: ".",
    format: "esm",
    splitting: true,
    bytecode: true,
    minify: { syntax: true, whitespace: true },
    define: { BENTO_STANDALONE: "true", BENTO_BUILD: JSON.stringify(id) },
    // An optional native add-on of dockerode's SSH transport.
    external: ["cpu-features"],
    // A workspace's own .env and bunfig.toml must not configure the program that saves it.
    compile: { outfile, autoloadDotenv: false, autoloadBunfig: false, ...PLUGIN_RESOLUTION, ...LATE_JIT, ...compile },
  });
}

if (import.meta.main) {
  const [outfile = "", target, executablePath] = process.argv.slice(2);
  await buildBinary(outfile, { target, executablePath });
}
