// A pretend machine that is always at the same path, because stores and journals know directories by their path.
import { execFileSync, spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Where commands see the machine. The mount is private to each command. */
export const ROOT = "/var/local";
const ENTER = `mount --bind "$0" ${ROOT} && hostname laptop && cd "$1" && shift && exec "$@"`;

export function machine(checkout) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), "bento-compat-")));
  const binary = join(checkout, "dist/bento");
  for (const name of ["home", "run"]) mkdirSync(join(root, name));

  function start(argv, { cwd = "", home = "home", input = "" } = {}) {
    const env = {
      PATH: process.env.PATH,
      HOME: join(ROOT, home),
      BENTO_RUNTIME_DIR: join(ROOT, "run"),
      DOCKER_HOST: `unix://${ROOT}/no-docker.sock`,
    };
    const enter = ["--map-root-user", "--mount", "--uts", "sh", "-c", ENTER, root, join(ROOT, cwd)];
    const child = spawn("unshare", [...enter, ...argv], { env });
    const output = { stdout: "", stderr: "" };
    for (const name of ["stdout", "stderr"])
      child[name].setEncoding("utf8").on("data", (text) => (output[name] += text));
    child.stdin.on("error", () => {}).end(input);
    const done = new Promise((resolve, reject) => {
      child.on("error", reject).on("close", (code, signal) => resolve({ code, signal, ...output }));
    });
    return { child, done };
  }

  /** The output of a command that must succeed. */
  async function run(argv, options?) {
    const { code, stdout, stderr } = await start(argv, options).done;
    if (code !== 0) throw new Error(`${argv.join(" ")} exited with ${code}:\n${stderr}`);
    return stdout;
  }

  return {
    checkout,
    binary,
    start,
    run,
    json: async (args, options?) => JSON.parse(await run([binary, "--json", ...args], options)),
    /** Where this process finds a path of the machine. */
    path: (...parts) => join(root, ...parts),
    pack: (file, names) => execFileSync("tar", ["-czf", file, "--format=posix", "--sort=name", "-C", root, ...names]),
    unpack: (file) => execFileSync("tar", ["-xzpf", file, "--no-same-owner", "-C", root]),
    remove: () => rmSync(root, { recursive: true, force: true }),
  };
}
