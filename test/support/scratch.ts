import { execFileSync, spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { builds, repoRoot } from "./builds.ts";

export { builds, repoRoot };

export function removeTree(path) {
  try {
    rmSync(path, { recursive: true, force: true });
  } catch {
    execFileSync("chmod", ["-R", "u+rwx", path]);
    rmSync(path, { recursive: true, force: true });
  }
}

/**
 * A pretend machine: a folder with its own HOME, and an environment that holds only what is listed here.
 * It is removed when the test ends; with `keep`, the caller calls `remove`.
 */
export function scratch({ env: extraEnv = {}, build = "binary", keep = false } = {}) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), "bento-test-")));
  const home = join(root, "home");
  mkdirSync(home);
  // Only the tests of --settle wait for a workload to settle.
  const env = {
    BENTO_SETTLE: "0",
    HOME: home,
    PATH: process.env.PATH,
    DOCKER_HOST: `unix://${root}/no-docker.sock`,
    ...extraEnv,
  };
  const remove = () => removeTree(root);
  if (!keep) onTestFinished(remove);

  /** Starts bento. `done` resolves to `{ code, signal, stdout, stderr }`. */
  function start(args, { cwd = root, env: more = {}, input = "", ...rest } = {}) {
    const [command, ...prefix] = builds[build];
    const child = spawn(command, [...prefix, ...args], { cwd, env: { ...env, ...more }, ...rest });
    const output = { stdout: "", stderr: "" };
    for (const name of ["stdout", "stderr"])
      child[name].setEncoding("utf8").on("data", (text) => (output[name] += text));
    child.stdin.on("error", () => {}).end(input);
    const done = new Promise((resolve, reject) => {
      child.on("error", reject).on("close", (code, signal) => resolve({ code, signal, ...output }));
    });
    return { child, output, done };
  }

  const bento = (args, options?) => start(args, options).done;

  /** Runs bento with `--json`, and throws unless it succeeds. */
  async function json(args, options?) {
    const result = await bento(["--json", ...args], options);
    if (result.code !== 0)
      throw new Error(`bento ${args.join(" ")} exited with ${result.code}:\n${result.stderr || result.stdout}`);
    return JSON.parse(result.stdout);
  }

  /** Creates a folder and returns its path. */
  function dir(name) {
    mkdirSync(join(root, name), { recursive: true });
    return join(root, name);
  }

  return { root, home, env, store: join(home, ".local/share/bento/store"), dir, start, bento, json, remove };
}
