import { buildId } from "../../core/build.ts";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { version } from "../../core/version.ts";
import { type Architecture, DEFAULT_ENGINE_DIR, type Engine, type Sandbox } from "../../providers/provider.ts";
import { loadEngine } from "./load.ts";

/**
 * Prints `found PATH` for an engine of build $1, or else `install MACHINE DIR`. $2 is the preferred directory,
 * unless another build lives there. Changes nothing.
 */
const PROBE = `
build=$1 preferred=$2 uid=$(id -u)
[ -w "$HOME" ] || echo "homeless $uid"
for loader in /lib/ld-musl-*; do [ -e "$loader" ] && [ ! -e /etc/ld.so.cache ] && echo musl; done
set -- "$HOME/.cache/bento/engine-$build" "/var/tmp/bento-engine-$build-$uid" "/tmp/bento-engine-$build-$uid"
found() { [ -x "$1" ] && [ "$("$1" endpoint --build 2>/dev/null </dev/null)" = "$build" ] && echo "found $1" && exit; }
found "$preferred/bin/bento"
found "$(command -v bento)"
for dir; do [ -O "$dir" ] && found "$dir/bin/bento"; done
[ -e "$preferred/bin/bento" ] || set -- "$preferred" "$@"
for dir; do
  existing=$dir
  [ -e "$dir" ] && [ "$dir" != "$preferred" ] && [ ! -O "$dir" ] && continue
  while [ ! -e "$existing" ]; do existing=\${existing%/*}; existing=\${existing:-/}; done
  [ -w "$existing" ] && echo "install $(uname -m) $dir" && exit
done
exit 0`;

const ARCHITECTURES = new Map<string, Architecture>([
  ["x86_64", "x64"],
  ["aarch64", "arm64"],
  ["arm64", "arm64"],
]);

export interface InstallOptions extends Operation {
  /** The address, for messages. */
  label: string;
  /** The route's repository, through which some providers send the engine. */
  registry?: string | undefined;
  shareLogin?: boolean | undefined;
}

/** The command that runs the engine in a sandbox, if it has one of this build. */
export async function findEngine(sandbox: Sandbox, options: InstallOptions): Promise<readonly string[] | undefined> {
  if (sandbox.engineCommand) return sandbox.engineCommand;
  const { launcher, prefix } = await probe(sandbox, options);
  return launcher === undefined ? undefined : [...prefix, launcher];
}

/** The command that runs the engine in a sandbox, which gets one if it has none. */
export async function ensureEngine(sandbox: Sandbox, options: InstallOptions): Promise<readonly string[]> {
  if (sandbox.engineCommand) return sandbox.engineCommand;
  const { launcher, prefix, output } = await probe(sandbox, options);
  if (launcher !== undefined) return [...prefix, launcher];
  const [, machine = "", dir] = /^install (\S+) (\/.*)$/m.exec(output) ?? [];
  if (dir === undefined) {
    throw new BentoError("PROVIDER", `${options.label} has no engine, and no writable directory for one`, {
      hint: `Give it a writable home or /tmp, or use an image that has this build of bento ${version} in ${DEFAULT_ENGINE_DIR}.`,
    });
  }
  const architecture = ARCHITECTURES.get(machine);
  if (!architecture) {
    throw new BentoError("USAGE", `${options.label} runs on ${machine}, and the engine only on x86_64 and aarch64`);
  }
  options.onProgress?.({ phase: `install the engine in ${options.label}` });
  const engine = await loadEngine(architecture, { ...options, musl: /^musl$/m.test(output) });
  await installFiles(sandbox, engine, dir, options);
  if (!engine.files.some(({ path }) => path.startsWith("lib/"))) await checkEngineRuns(sandbox, dir, options);
  return [...prefix, `${dir}/bin/bento`];
}

/** Puts files in a sandbox's directory, in the provider's fastest way. The last of them is `bin/bento`. */
export function installFiles(sandbox: Sandbox, files: Engine, dir: string, options: InstallOptions): Promise<void> {
  return sandbox.installEngine?.(files, dir, options) ?? uploadEngine(sandbox, files, dir, options);
}

/** An engine that comes without libraries depends on the image's. */
async function checkEngineRuns(sandbox: Sandbox, dir: string, options: InstallOptions): Promise<void> {
  const { exitCode, stderr } = await sandbox.exec([`${dir}/bin/bento`, "--version"], options);
  if (exitCode === 0) return;
  throw new BentoError("PROVIDER", `The engine cannot run in ${options.label}: ${stderr.trim().slice(0, 300)}`, {
    hint: `From this machine, the image needs glibc, or musl with libstdc++, or bento ${version} in ${DEFAULT_ENGINE_DIR}.`,
  });
}

async function probe(
  sandbox: Sandbox,
  options: InstallOptions,
): Promise<{ launcher: string | undefined; prefix: string[]; output: string }> {
  const output = await shell(sandbox, PROBE, [buildId(), sandbox.engineDir ?? DEFAULT_ENGINE_DIR], options);
  // A user without an entry in /etc/passwd gets / for a home, and the engine needs somewhere for its store.
  const homelessUid = /^homeless (\d+)$/m.exec(output)?.[1];
  const prefix = homelessUid ? ["env", `XDG_DATA_HOME=/tmp/bento-data-${homelessUid}`] : [];
  return { launcher: /^found (\/.*)$/m.exec(output)?.[1], prefix, output };
}

async function uploadEngine(sandbox: Sandbox, engine: Engine, dir: string, options: InstallOptions): Promise<void> {
  const [archive] = await Promise.all([engine.archive(), shell(sandbox, 'mkdir -p "$1"', [dir], options)]);
  await sandbox.upload(archive.file, `${dir}/engine.tar.gz`, options);
  await shell(
    sandbox,
    'cd "$1" && tar -xzf engine.tar.gz; done=$?; rm -f "$1/engine.tar.gz"; exit $done',
    [dir],
    options,
  );
}

async function shell(sandbox: Sandbox, script: string, args: string[], options: InstallOptions): Promise<string> {
  const { exitCode, stdout, stderr } = await sandbox.exec(["/bin/sh", "-c", script, "sh", ...args], options);
  if (exitCode === 0) return stdout;
  const reason = (stderr || stdout).trim().slice(-500) || `exit code ${exitCode}`;
  throw new BentoError("PROVIDER", `Cannot set up the engine in ${options.label}: ${reason}`, {
    hint: "A sandbox needs Linux, /bin/sh and tar.",
  });
}
