import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { allToEnd, runToEnd } from "./services/processes.ts";

/** Real programs that tests drive, at the versions that docs/agents.md names. */
const PACKAGES = {
  claude: ["@anthropic-ai/claude-agent-sdk@0.3.353"],
  codex: ["@openai/codex@0.177.3"],
  opencode: ["opencode-ai@1.19.5"],
  gemini: ["@google/gemini-cli@0.72.0"],
  pi: ["@mariozechner/pi-coding-agent@0.73.1"],
  copilot: ["@github/copilot@1.0.102"],
  openclaw: ["openclaw@2026.9.6", `node-linux-${process.arch}@24.23.0`],
  pnpm: ["pnpm@9.15.9"],
};

const folderOf = (name) => join(tmpdir(), "bento-test-clients", PACKAGES[name].join().replace(/[^\w.]+/g, "_"));
const absent = () => Object.keys(PACKAGES).filter((name) => !existsSync(join(folderOf(name), "done")));

export function hasClients() {
  return absent().length === 0;
}

/** Installs them outside the checkout, once per machine. That needs the network, which tests do not have. */
export function installClients() {
  return allToEnd(absent().map(installClient));
}

async function installClient(name) {
  const dir = folderOf(name);
  mkdirSync(dir, { recursive: true });
  const options = ["--prefix", dir, "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"];
  await runToEnd("npm", ["install", ...options, ...PACKAGES[name]], { cwd: dir });
  writeFileSync(join(dir, "done"), "");
}

/** A client's node_modules, for tests inside `describeWith(["clients"], …)`. */
export function installed(name) {
  return join(folderOf(name), "node_modules");
}

const MODEL_SERVER = fileURLToPath(new URL("model-server.mjs", import.meta.url));
export const MODEL_URL = "http://127.0.0.1:8080";

/** The words that run a command in a new network namespace, where the stand-in model is all there is to reach. */
export function offline(...command) {
  const script = 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@" </dev/null';
  const asRoot = process.getuid() === 0 ? [] : ["--map-root-user"];
  return ["unshare", "--net", ...asRoot, "sh", "-c", script, "sh", process.execPath, MODEL_SERVER, ...command];
}
