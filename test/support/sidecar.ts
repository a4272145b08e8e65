import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { listCheckpoints } from "../../core/history/tags.ts";
import { Store } from "../../core/oci/store.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { scratch } from "./scratch.ts";

/** Polls until `condition` holds. The limit only catches hangs. */
export async function until(condition: () => unknown): Promise<void> {
  await expect.poll(async () => Boolean(await condition()), { timeout: 60_000, interval: 25 }).toBe(true);
}

/** A pretend sandbox: its own home, store, runtime directory and workspace. */
export function sandbox(options: Parameters<typeof scratch>[0] = {}) {
  const machine = scratch(options);
  const env = Object.assign(machine.env, { BENTO_RUNTIME_DIR: machine.dir("run") });
  const dir = machine.dir("workspace");

  /** Starts a long-running command in the workspace. It is killed when the test ends. */
  function start(args: string[], more = {}) {
    const { child, output, done } = machine.start(args, { cwd: dir, ...more });
    onTestFinished(async () => {
      child.kill("SIGKILL");
      child.stdout.destroy();
      child.stderr.destroy();
      await done;
    });
    const count = (text: string): number => output.stderr.split(text).length - 1;
    return {
      child,
      output,
      done,
      count,
      /** Waits until the log has `text` this many times. */
      logs: (text: string, times = 1) =>
        until(() => count(text) >= times || child.exitCode !== null).then(
          () => expect(count(text), output.stderr).toBeGreaterThanOrEqual(times),
          () => expect.fail(`"${text}" never came:\n${output.stderr}`),
        ),
      stop(signal: NodeJS.Signals = "SIGTERM") {
        child.kill(signal);
        return done;
      },
    };
  }

  return {
    machine,
    env,
    dir,
    start,
    json: (...args: string[]) => machine.json(args, { cwd: dir }),
    write: (path: string, text: string | Buffer) => writeFileSync(join(dir, path), text),
    history: () => listCheckpoints(new Store(machine.store), loadWorkspace(dir, { env }).id),
  };
}

export const layoutRemote = (): string => `file://${scratch().root}/remote`;

export function layoutTags(remote: string): string[] {
  const { manifests } = JSON.parse(readFileSync(join(remote.slice("file://".length), "index.json"), "utf8"));
  return manifests.map(({ annotations }) => annotations?.["org.opencontainers.image.ref.name"] ?? "");
}
