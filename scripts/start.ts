// npm start: builds bento, then checkpoints a sample workspace, migrates it and verifies what arrives.
// npm start -- ARGS: builds bento and runs it.
import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, relative } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const BENTO = ["node", join(root, "dist/cli.js")];
const PUBLIC_IMAGE = "busybox:stable";
const DOCKER_TIMEOUT_MS = 30_000;
const EDIT = "echo 'Edited in the sandbox.' >> NOTES.md";

const SAMPLE = {
  "NOTES.md": "Work that exists nowhere else.\n",
  "package.json": '{ "name": "sample", "dependencies": { "left-pad": "1.3.0" } }\n',
  "src/index.js": 'console.log(require("left-pad")("bento", 8));\n',
  "node_modules/left-pad/index.js": "module.exports = (text, width) => text.padStart(width);\n",
  "data/model.bin": randomBytes(2_000_000),
  ".env": `SESSION_SECRET=${randomBytes(16).toString("hex")}\n`,
};

function run([program = "", ...args]: string[], options: object = {}): number {
  return spawnSync(program, args, { stdio: "inherit", ...options }).status ?? 1;
}

function isBuildStale(): boolean {
  const changedAt = (path: string): number => fs.statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const within = (folder: string): string[] =>
    fs.readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).map((name) => join(folder, name));
  const builtAt = Math.min(changedAt("dist/cli.js"), changedAt("dist/bento"));
  const sources = [
    "package-lock.json",
    ...["core", "providers", "endpoint", "controller", "sidecar", "cli"].flatMap(within),
  ];
  return sources.some((path) => changedAt(path) >= builtAt);
}

/** Every file's mode and content, apart from bento.yaml, which `open` rebuilds. */
function fingerprint(dir: string): string {
  const files = fs
    .readdirSync(dir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(dir, join(entry.parentPath, entry.name)))
    .filter((path) => path !== "bento.yaml")
    .sort();
  return JSON.stringify(
    files.map((path) => [path, fs.statSync(join(dir, path)).mode, fs.readFileSync(join(dir, path), "base64")]),
  );
}

/** An image of this machine's own shell and a few tools, which needs no download. */
function importImage(name: string, dir: string, env: NodeJS.ProcessEnv): boolean {
  const script = `
    for tool in sh cat env id uname; do
      path=$(PATH=/usr/bin:/bin command -v $tool) && mkdir -p bin tmp root && cp -L "$path" bin/ || exit
      for library in $(ldd "$path" | grep -o '/[^ ]*'); do mkdir -p ".\${library%/*}" && cp -L "$library" ".$library"; done
    done
    echo 'root:x:0:0::/root:/bin/sh' > passwd && mkdir -p etc && mv passwd etc/ && tar -c . | docker import - "$0"`;
  fs.mkdirSync(dir);
  return run(["sh", "-c", script, name], { cwd: dir, env, stdio: "ignore", timeout: DOCKER_TIMEOUT_MS }) === 0;
}

/** An image in which a container really runs, or why there is none. */
function findImage(own: string, dir: string, env: NodeJS.ProcessEnv): { image: string } | { reason: string } {
  const docker = (...args: string[]): boolean =>
    run(["docker", ...args], { env, stdio: "ignore", timeout: DOCKER_TIMEOUT_MS }) === 0;
  if (!docker("version")) return { reason: "Docker is not running" };
  const image = process.platform === "linux" && importImage(own, dir, env) ? own : PUBLIC_IMAGE;
  return docker("run", "--rm", image, "sh", "-c", ":") ? { image } : { reason: "Docker cannot run a container here" };
}

function demonstrate(dir: string): void {
  // The sample's store, keys and journal stay in its own folder. Docker's settings are still the user's.
  const home = process.env.HOME ?? process.env.USERPROFILE ?? "";
  const own = Object.fromEntries(
    ["HOME", "USERPROFILE", "LOCALAPPDATA", "XDG_DATA_HOME"].map((name) => [name, join(dir, "home")]),
  );
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("BENTO_"));
  const env = { DOCKER_CONFIG: join(home, ".docker"), ...Object.fromEntries(inherited), ...own };
  const bento = (...args: string[]): void => {
    console.log(`\n$ bento ${args.map((arg) => (arg.includes(" ") ? JSON.stringify(arg) : arg)).join(" ")}`);
    if (run([...BENTO, ...args], { cwd: dir, env }) !== 0) throw new Error(`bento ${args[0]} failed`);
  };
  for (const [path, content] of Object.entries(SAMPLE)) {
    fs.mkdirSync(dirname(join(dir, "app", path)), { recursive: true });
    fs.writeFileSync(join(dir, "app", path), content);
  }

  bento("save", "--dir", "app", "-m", "first");
  const name = `bento-sample-${randomBytes(3).toString("hex")}`;
  const found = findImage(name, join(dir, "image"), env);
  try {
    if ("image" in found) {
      bento("migrate", "./app", `docker://${name}`, "--image", found.image);
      bento("sandbox", "exec", `docker://${name}`, "--", "sh", "-c", EDIT);
      bento("migrate", `docker://${name}`, "./back", "--remove-source");
      fs.appendFileSync(join(dir, "app/NOTES.md"), "Edited in the sandbox.\n");
    } else {
      console.log(`\n${found.reason}, so the sample moves between directories.`);
      bento("migrate", "./app", "./back");
    }
  } finally {
    for (const kind of ["container", "image"]) {
      run(["docker", kind, "rm", "--force", name], { env, stdio: "ignore", timeout: DOCKER_TIMEOUT_MS });
    }
  }
  bento("verify", "--dir", "back");
  if (fingerprint(join(dir, "back")) !== fingerprint(join(dir, "app"))) throw new Error("./back differs from ./app");
  console.log(
    `\nAll ${Object.keys(SAMPLE).length} files arrived byte for byte${"image" in found ? ", with the sandbox's edit" : ""}.`,
  );
  console.log("Next: npm start -- --help");
}

// The build's output goes to stderr, so that `npm start -s -- --json …` prints JSON only.
if (isBuildStale() && run([process.execPath, "scripts/build.ts"], { cwd: root, stdio: [0, 2, 2] }) !== 0)
  process.exit(1);
const args = process.argv.slice(2);
// npm runs scripts in the package's folder, and the user means their own.
if (args.length > 0) process.exit(run([...BENTO, ...args], { cwd: process.env.INIT_CWD }));

const dir = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), "bento-sample-")));
try {
  demonstrate(dir);
} catch (error) {
  console.error(`\nThe sample failed: ${error instanceof Error ? error.message : error}`);
  process.exitCode = 1;
} finally {
  fs.rmSync(dir, { recursive: true, force: true });
}
