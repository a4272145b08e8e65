// A workload's mistakes, at random moments under a running sidecar. A round starts no command of its own and changes
// only a few small files, so that thousands of rounds are cheap.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { open } from "../../core/checkpoint/open/open.ts";
import { connectSidecar } from "../../sidecar/client.ts";
import { retireSidecar, startSidecar } from "../../sidecar/workload.ts";
import { removeTree, scratch } from "../support/scratch.ts";
import { describeWith } from "../support/services.ts";
import { layoutRemote, layoutTags, sandbox, until } from "../support/sidecar.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { differences, ROUNDS, randomSource, SEED } from "./world.ts";

/** A sidecar that is killed more often than this in a row waits before it starts again. */
const ROUNDS_PER_SCENE = { killed: 5, other: 25 };
const PRIVATE = "customers.csv";

type Scene = ReturnType<typeof createScene>;

function createScene(seed: string) {
  const [box, remote, reader, random] = [sandbox(), layoutRemote(), scratch(), randomSource(seed)];
  const { dir, env } = box;
  const client = async () => {
    await until(() => connectSidecar(dir, env));
    return connectSidecar(dir, env);
  };
  const work = (folder = dir) =>
    Object.fromEntries(Object.entries(snapshot(folder)).filter(([path]) => /^(src|data)/.test(path)));

  /** The remote has these files under `tag`, and never the ignored one. */
  async function expectRemote(tag: string, files: object): Promise<void> {
    const target = join(reader.root, "check");
    await open({ ref: `${remote}:${tag}`, dir: target, env: reader.env });
    expect(differences(work(target), files)).toEqual([]);
    expect(existsSync(join(target, PRIVATE))).toBe(false);
    removeTree(target);
  }

  box.write("bento.yaml", `ignore: [${PRIVATE}]\n`);
  return {
    box,
    remote,
    random,
    client,
    work,
    expectRemote,
    async start(command: string[] = []): Promise<void> {
      onTestFinished(async () => {
        const { pid } = await (await client()).status();
        await retireSidecar({ dir, env, endWorkload: true });
        await until(() => !existsSync(`/proc/${pid}/cwd`));
      });
      await startSidecar({ dir, env, launch: { command, sidecarEnv: { BENTO_REMOTE: remote, BENTO_DEBOUNCE: "0" } } });
    },
    edit(): void {
      box.write(PRIVATE, "private");
      for (let n = 0; n < 4; n++) writeTree(dir, { [`src/${random.below(1e6)}`]: `line ${random.below(1e6)}\n` });
    },
    /** Lets a mistake fall before, into or after the save and push that an edit starts. */
    pause: () => sleep(random.below(2 ** random.below(8))),
    /** Waits until the sidecar says that all is pushed, and checks that it is so. */
    async expectPushed(): Promise<void> {
      const pushes = async () => (await client()).save({ push: true, unattended: true, message: "auto-save" });
      await until(() => pushes().catch(() => false));
      expect((await (await client()).status()).setAsideAs).toBeUndefined();
      await expectRemote("latest", work());
    },
  };
}

function mistake(
  name: string,
  setUp: (scene: Scene) => Promise<void>,
  round: (scene: Scene) => Promise<void>,
  perScene = ROUNDS_PER_SCENE.other,
): void {
  for (let first = 0; first < ROUNDS; first += perScene) {
    test(`${name} (seed ${SEED}, from round ${first})`, { timeout: 900_000 }, async () => {
      const scene = createScene(`${SEED} ${name} ${first}`);
      await setUp(scene);
      scene.edit();
      await scene.expectPushed();
      for (let done = first; done < Math.min(ROUNDS, first + perScene); done++) await round(scene);
    });
  }
}

const started = (scene: Scene) => scene.start();

describe("under a sidecar", () => {
  mistake("the files are deleted or emptied", started, async (scene) => {
    const { box, remote, random, edit, work, pause, expectPushed, expectRemote } = scene;
    edit();
    await expectPushed();
    const [files, tags] = [work(), layoutTags(remote)];
    const empties = random.below(2) === 0;
    for (const name of readdirSync(join(box.dir, "src"))) {
      if (empties) truncateSync(join(box.dir, "src", name));
      else rmSync(join(box.dir, "src", name));
      await pause();
    }
    rmSync(join(box.dir, "src"), { recursive: true });
    await expectPushed();
    const pins = layoutTags(remote).filter((tag) => tag.startsWith("before-deletion") && !tags.includes(tag));
    await expectRemote(pins[0], files);
  });

  mistake(
    "bento.yaml is taken away, emptied or broken",
    started,
    async ({ box, random, edit, pause, expectPushed }) => {
      const [file, stash] = [join(box.dir, "bento.yaml"), join(box.machine.root, "stash")];
      const left = random.pick([undefined, "", "ignore: [\n"]);
      edit();
      await pause();
      renameSync(file, stash);
      if (left !== undefined) box.write("bento.yaml", left);
      edit();
      await expectPushed();
      expect(existsSync(file)).toBe(left !== undefined);
      renameSync(stash, file);
    },
  );

  mistake("the store or the home is deleted", started, async ({ box, random, edit, pause, expectPushed }) => {
    const { store, home } = box.machine;
    edit();
    await pause();
    const victim = random.pick([home, store, join(store, "blobs"), join(store, ".cache")]);
    // As with `rm -rf`, what the sidecar writes meanwhile may stay.
    execFileSync("sh", ["-c", 'rm -rf "$0" 2>/dev/null || :', victim]);
    edit();
    await expectPushed();
  });

  mistake(
    "the sidecar is killed",
    (scene) => scene.start(["sleep", "3600"]),
    async ({ box, random, client, edit, pause, expectPushed }) => {
      const { pid, workload } = await (await client()).status();
      edit();
      await pause();
      if (random.below(2) === 0) execFileSync("sh", ["-c", 'rm -rf "$0"/* || :', box.env.BENTO_RUNTIME_DIR]);
      process.kill(pid, "SIGKILL");
      edit();
      await expectPushed();
      expect((await (await client()).status()).workload).toEqual(workload);
    },
    ROUNDS_PER_SCENE.killed,
  );
});

describeWith(["root"], "under a sidecar with a small disk", () => {
  mistake(
    "the store fills up",
    (scene) => {
      const { store } = scene.box.machine;
      mkdirSync(store, { recursive: true });
      execFileSync("mount", ["-t", "tmpfs", "-o", "size=1m", "tmpfs", store]);
      onTestFinished(() => void execFileSync("umount", ["--lazy", store]));
      return scene.start();
    },
    async ({ box, random, pause, expectPushed }) => {
      for (const _ of [1, 2]) {
        box.write("data", random.bytes(100_000 + random.below(150_000)));
        await pause();
      }
      await expectPushed();
    },
  );
});
