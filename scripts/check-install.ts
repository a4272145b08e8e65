// npm run test:install: installs the package outside the checkout, from a tarball and from a git URL, and tests both.
// Installing needs npm's registry, so it happens here, before the tests enter their network namespace.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import manifest from "../package.json" with { type: "json" };
import { allToEnd, runToEnd } from "../test/support/services/processes.ts";

const root = mkdtempSync(join(tmpdir(), "bento-install-"));
// `npm run` describes this checkout in variables that would steer the installs.
const own = Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name));
const path = process.env.PATH?.split(":").filter((dir) => !dir.endsWith("node_modules/.bin"));
const env = { ...Object.fromEntries(own), PATH: path?.join(":") };

function run(cwd: string, program: string, ...args: string[]): Promise<void> {
  return runToEnd(program, args, { cwd, env: { ...env, XDG_DATA_HOME: join(resolve(cwd), "data") } });
}

async function install(name: string, spec: string): Promise<void> {
  console.error(`Installing ${spec}`);
  const dir = join(root, name);
  mkdirSync(dir);
  writeFileSync(join(dir, "package.json"), '{ "type": "module" }');
  await run(dir, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", "--loglevel=error", spec);
  // The first migration would do this, had it a network.
  await run(dir, "node", "--eval", 'import("bento-sandbox").then((bento) => bento.loadEngine(process.arch))');
}

/** A copy of the checkout, since packing replaces the dist folder. */
function copySource(name: string): string {
  const dir = join(root, name);
  const files = execFileSync("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]).toString();
  for (const file of files.split("\0").filter(existsSync)) cpSync(file, join(dir, file));
  return dir;
}

async function installFromGit(): Promise<void> {
  const source = copySource("git-source");
  const commit = "git -c user.name=test -c user.email=test@example.com commit --quiet --message=test";
  await run(source, "sh", "-c", `git init --quiet && git add . && ${commit}`);
  await install("git", `git+file://${source}`);
}

async function installFromTarball(): Promise<void> {
  const source = copySource("tarball-source");
  symlinkSync(resolve("node_modules"), join(source, "node_modules"));
  await run(source, "npm", "pack", "--silent");
  await install("tarball", join(source, `${manifest.name}-${manifest.version}.tgz`));
}

async function installGlobally(): Promise<void> {
  const source = copySource("global-source");
  symlinkSync(resolve("node_modules"), join(source, "node_modules"));
  await run(source, "sh", "-c", `npm_config_prefix="${join(root, "global")}" npm run --silent install:global`);
}

try {
  await allToEnd([installFromGit(), installFromTarball(), installGlobally()]);
  const test = ["scripts/test.ts", "--no-build", "test/install"];
  execFileSync(process.execPath, test, { env: { ...process.env, BENTO_TEST_INSTALLS: root }, stdio: "inherit" });
} finally {
  rmSync(root, { recursive: true, force: true });
}
