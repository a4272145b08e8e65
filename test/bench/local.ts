import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Bench, bento, fresh, perBuild, type Row, race, run, type Sample, sizeKb, storeOf } from "./measure.ts";
import { editOneFile } from "./workspace.ts";

export function shadowGit(bench: Bench): Sample {
  const env = { GIT_DIR: join(bench.root, "shadow.git"), GIT_WORK_TREE: bench.app };
  const commit = "git -c gc.auto=0 -c user.name=bench -c user.email=bench@example.com commit -qm save";
  return run(bench, `{ [ -d "$GIT_DIR" ] || git init -q; } && git add -Af && ${commit}`, env);
}

function timeRows(
  bench: Bench,
  work: string,
  samples: Record<string, Sample>,
  targets: Record<string, number> = {},
): Row[] {
  const ours = perBuild(bench, (build) => samples[build].ms);
  const peers = Object.keys(samples).filter((name) => !bench.builds.includes(name));
  return [
    ...peers.map((name): Row => ({ work, unit: "ms", ours, peer: [name, samples[name].ms], target: targets[name] })),
    { work: `${work}: peak memory`, unit: "MB", ours: perBuild(bench, (build) => samples[build].peakMb), target: 300 },
  ];
}

/** Saving and opening on one machine. */
export function* local(bench: Bench): Generator<Row> {
  const { root, app, runs, goBento } = bench;
  const [archive, out] = [join(root, "app.tgz"), join(root, "out")];
  const restic = (args: string) =>
    run(bench, `restic -q ${args}`, { RESTIC_REPOSITORY: join(root, "restic"), RESTIC_PASSWORD: "bench" });
  const go = (...args: string[]) => {
    // Both tools keep their head in bento.yaml.
    const settings = readFileSync(join(app, "bento.yaml"));
    writeFileSync(join(app, "bento.yaml"), "id: ws-go\nsecrets:\n  mode: scrub\n");
    const sample = run(bench, [goBento as string, ...args], { XDG_DATA_HOME: join(root, "go") });
    writeFileSync(join(app, "bento.yaml"), settings);
    return sample;
  };
  const after = (prepare: () => unknown, contender: () => Sample) => () => {
    prepare();
    return contender();
  };

  const first = race(runs, {
    ...perBuild(bench, (build) =>
      after(
        () => fresh(storeOf(bench, build)),
        () => bento(bench, build, ["save"]),
      ),
    ),
    restic: after(
      () => fresh(join(root, "restic")) && restic("init"),
      () => restic("backup ."),
    ),
    "tar and pigz": () => run(bench, `tar -c . | pigz > ${archive}`),
    "shadow git": after(
      () => rmSync(join(root, "shadow.git"), { recursive: true, force: true }),
      () => shadowGit(bench),
    ),
    ...(goBento && {
      "Go bento": after(
        () => fresh(join(root, "go")),
        () => go("save"),
      ),
    }),
  });
  yield* timeRows(bench, "First save", first, { restic: 0.34 });
  const sizes = perBuild(bench, (build) => sizeKb(join(storeOf(bench, build), "blobs")) / 1000);
  yield {
    work: "First save: size",
    unit: "MB",
    ours: sizes,
    peer: ["tar and pigz", sizeKb(archive) / 1000],
    target: 1.15,
  };

  // A new directory each time, and none removed until the end: after many deletions, ext4 is slow to give out inodes.
  let opened = 0;
  const files = (dir: string) => run(bench, "find node_modules src -type f | wc -l", {}, dir).stdout;
  const intoEmpty = (contender: (dir: string) => Sample) => () => {
    const dir = fresh(join(out, String(opened++)));
    const sample = contender(dir);
    if (files(dir) !== files(app)) throw new Error(`Not all files were opened in ${dir}`);
    return sample;
  };
  const opens = race(runs, {
    ...perBuild(bench, (build) => intoEmpty((dir) => bento(bench, build, ["open", "cp-1", dir]))),
    "tar and pigz": intoEmpty((dir) => run(bench, `tar -I pigz -xf ${archive} -C ${dir}`)),
    restic: intoEmpty((dir) => restic(`restore latest --target ${dir}`)),
    // Not `latest`, which Go bento moves to its backup of the empty directory.
    ...(goBento && { "Go bento": intoEmpty((dir) => go("open", "cp-1", dir)) }),
  });
  yield* timeRows(bench, "Open into an empty directory", opens, { "tar and pigz": 0.55 });

  // Each contender catches up with the others' edits first, so that it is timed on exactly one.
  const oneEdit = (saveNow: () => Sample, timed = saveNow) =>
    after(() => [editOneFile(app), saveNow(), editOneFile(app)], timed);
  const saveWith = (build: string) => () => bento(bench, build, ["save"]);
  const edited = race(2 * runs + 1, {
    ...perBuild(bench, (build) => oneEdit(saveWith(build))),
    "shadow git": oneEdit(() => shadowGit(bench)),
  });
  Object.assign(
    edited,
    race(runs, {
      restic: after(
        () => editOneFile(app),
        () => restic("backup ."),
      ),
      ...(goBento && {
        "Go bento": after(
          () => editOneFile(app),
          () => go("save"),
        ),
      }),
    }),
  );
  yield* timeRows(bench, "Save after one edit", edited, { "shadow git": 0.8, restic: 0.25 });

  for (const [work, args, target] of [
    ["`status` after one edit", ["status"], 1.2],
    ["`diff` after one edit", ["diff"], 1.2],
    ["Roll back one edit, with backup", ["open", "latest"], 2.5],
  ] as const) {
    const samples = race(2 * runs + 1, {
      ...perBuild(bench, (build) => oneEdit(saveWith(build), () => bento(bench, build, [...args]))),
      save: oneEdit(saveWith("binary")),
    });
    yield {
      work,
      unit: "ms",
      ours: perBuild(bench, (build) => samples[build].ms),
      peer: ["our save", samples.save.ms],
      target,
    };
  }
  fresh(out);
}
