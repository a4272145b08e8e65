import { execFileSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { repoRoot } from "./builds.ts";

/** Release 0.1.0. */
const COMMIT = "66e9004";

/** The binary of the last release, built from this repository's history with today's node_modules. */
export function releasedBinary(): string {
  const dir = join(repoRoot, "node_modules", ".cache", `bento-release-${COMMIT}`);
  const binary = join(dir, "bento");
  if (existsSync(binary)) return binary;
  let source: Buffer;
  try {
    source = execFileSync("git", ["archive", COMMIT], { cwd: repoRoot, maxBuffer: 1 << 30, stdio: "pipe" });
  } catch (cause) {
    throw new Error(
      `This checkout lacks the release's commit ${COMMIT}: its history is shallow or missing. Run \`git fetch --unshallow\`.`,
      { cause },
    );
  }
  // Not under node_modules, where the bundler would take the source for a dependency.
  const work = mkdtempSync(join(tmpdir(), "bento-release-"));
  try {
    execFileSync("tar", ["-x", "-C", work], { input: source });
    symlinkSync(join(repoRoot, "node_modules"), join(work, "node_modules"));
    execFileSync(join(repoRoot, "node_modules/.bin/bun"), ["scripts/build.ts"], { cwd: work, stdio: "pipe" });
    mkdirSync(dir, { recursive: true });
    copyFileSync(join(work, "dist/bento"), `${binary}.${process.pid}`);
    renameSync(`${binary}.${process.pid}`, binary);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return binary;
}
