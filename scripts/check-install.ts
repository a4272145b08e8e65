// npm run test:install: installs the package outside the checkout, from a tarball and from a git URL, and tests both.
// Installing needs npm's registry, so it happens here, before the tests enter their network namespace.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

const root = mkdtempSync(join(tmpdir(), "bento-install-"));
// `npm run` describes this checkout in variables that would steer the installs.
const own = Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name));
const path = process.env.PATH?.split(":").filter((dir) => !dir.endsWith("node_modules/.bin"));
const env = { ...Object.fromEntries(own), PATH: path?.join(":") };

function run(cwd: string, program: string, ...args: string[]): string {
  const withCache = { ...env, XDG_DATA_HOME: join(resolve(cwd), "data") };
  return execFileSync(program, args, {
    cwd,
    env: withCache,
    encoding: "utf8",
    stdio: ["ignore", "pipe", "inherit"],
  }).trim();
}

function install(name: string, spec: string): void {
  console.error(`Installing ${spec}`);
  const dir = join(root, name);
  mkdirSync(dir);
  writeFileSync(join(dir, "package.json"), '{ "type": "module" }');
  run(dir, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", "--loglevel=error", spec);
  // The first migration would do this, had it a network.
  run(dir, "node", "--eval", 'import("bento-sandbox").then((bento) => bento.loadEngine(process.arch))');
}

try {
  const source = join(root, "source");
  const files = run(".", "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0");
  for (const file of files.filter(existsSync)) cpSync(file, join(source, file));
  run(source, "git", "init", "--quiet");
  run(source, "git", "add", ".");
  run(
    source,
    "git",
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.com",
    "commit",
    "--quiet",
    "--message=test",
  );
  install("git", `git+file://${source}`);
  install("tarball", join(root, run(".", "npm", "pack", "--silent", "--pack-destination", root)));
  symlinkSync(resolve("node_modules"), join(source, "node_modules"));
  run(source, "sh", "-c", `npm_config_prefix="${join(root, "global")}" npm run --silent install:global`);
  const test = ["scripts/test.ts", "--no-build", "test/install"];
  execFileSync(process.execPath, test, { env: { ...process.env, BENTO_TEST_INSTALLS: root }, stdio: "inherit" });
} finally {
  rmSync(root, { recursive: true, force: true });
}
