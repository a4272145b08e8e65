import { appendFileSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { save } from "../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { withTags } from "../../core/history/tags.ts";
import { annotations } from "../../core/oci/spec.ts";
import { Store } from "../../core/oci/store.ts";
import { builds } from "../support/builds.ts";
import { type Bench, bento, fresh, median, perBuild, type Row, race, run, storeOf } from "./measure.ts";
import { editOneFile, SOURCE_FILES, seeded, sourceText } from "./workspace.ts";

function oneEditSave(bench: Bench, build: string) {
  return () => {
    bento(bench, build, ["save"]);
    editOneFile(bench.app);
    return bento(bench, build, ["save", "--json"]);
  };
}

/** A save after one source edit, with and without 100 MB of this workspace's Claude Code sessions in HOME. */
export function* transcripts(bench: Bench): Generator<Row> {
  const root = fresh(join(bench.root, "agent"));
  const withAgent = { ...bench, root, env: { ...bench.env, HOME: fresh(join(root, "home")) } };
  const sessions = fresh(join(withAgent.env.HOME, ".claude/projects", bench.app.replace(/[^a-zA-Z0-9]/g, "-")));
  const random = seeded(2);
  const turn = (sessionId: string) => {
    const message = { role: "user", content: sourceText(random, 5000) };
    return `${JSON.stringify({ type: "user", sessionId, cwd: bench.app, timestamp: "2026-01-01T00:00:00Z", message })}\n`;
  };
  const ids = Array.from({ length: 20 }, (_, n) => `00000000-0000-4000-8000-${String(n).padStart(12, "0")}`);
  for (const id of ids)
    writeFileSync(join(sessions, `${id}.jsonl`), Array.from({ length: 950 }, () => turn(id)).join(""));

  const samples = race(2 * bench.runs + 1, {
    ...perBuild(bench, (build) => oneEditSave(withAgent, build)),
    without: oneEditSave(bench, "binary"),
  });
  if (JSON.parse(samples.binary.stdout).bytes - JSON.parse(samples.without.stdout).bytes < 100e6) {
    throw new Error("The transcripts were not saved");
  }
  const ours = perBuild(bench, (build) => samples[build].ms);
  yield {
    work: "Save after one edit, with 100 MB of transcripts",
    unit: "ms",
    ours,
    peer: ["without them", samples.without.ms],
    target: 1.2,
  };
}

/** Memory must not follow the size of a file, here one that does not compress. */
export function* largeFile(bench: Bench): Generator<Row> {
  const dir = fresh(join(bench.root, "large"));
  run(bench, "head -c 10G /dev/urandom > data.bin", {}, dir);
  const peaks = perBuild(bench, (build) => {
    const saved = bento(bench, build, ["save"], dir);
    const opened = bento(bench, build, ["open", "latest", fresh(join(bench.root, "out"))], dir);
    for (const path of [storeOf(bench, build), join(bench.root, "out")]) fresh(path);
    rmSync(join(dir, "bento.yaml"));
    return Math.max(saved.peakMb, opened.peakMb);
  });
  fresh(dir);
  yield { work: "Save and open a 10 GiB file: peak memory", unit: "MB", ours: peaks, target: 300 };
}

/** `list` over 5,000 checkpoints. They are one small checkpoint's manifest under 5,000 messages. */
export async function* longHistory(bench: Bench): AsyncGenerator<Row> {
  const dir = fresh(join(bench.root, "small"));
  writeFileSync(join(dir, "file"), "content");
  const store = new Store(storeOf(bench, "list"));
  const env = { ...bench.env, BENTO_STORE: store.root };
  const { digest, workspaceId } = await save({ dir, env });
  const { manifest: model } = loadCheckpoint(store, digest);
  const entries = [];
  for (let number = 2, parent = digest; number <= 5000; number++) {
    const own = {
      [annotations.sequence]: `${number}`,
      [annotations.parent]: parent,
      [annotations.message]: `save ${number}`,
    };
    const manifest = { ...model, annotations: { ...model.annotations, ...own } };
    const stored = await store.putBlob(Buffer.from(JSON.stringify(manifest)), model.mediaType as string);
    entries.push(...withTags([], { ...stored, manifest }, [`cp-${number}`]));
    parent = stored.digest;
  }
  await store.layout(workspaceId).update((first) => [...first, ...entries]);
  const samples = race(2 * bench.runs + 1, {
    ...perBuild(bench, (build) => () => run(bench, [...builds[build], "list"], env, dir)),
    save: oneEditSave(bench, "binary"),
  });
  const ours = perBuild(bench, (build) => samples[build].ms);
  yield {
    work: "`list` of 5,000 checkpoints",
    unit: "ms",
    ours,
    peer: ["our save after one edit", samples.save.ms],
    target: 1,
  };
}

/** Whether many saves of random edits wear the shards' boundaries down. */
export function* aging(bench: Bench, saves: number): Generator<Row> {
  const { app } = bench;
  const first = bento(bench, "binary", ["save"]);
  const young = race(2 * bench.runs + 1, { save: oneEditSave(bench, "binary") }).save;
  const packages = Object.keys(JSON.parse(readFileSync(join(app, "package-lock.json"), "utf8")).packages).filter(
    (path) => existsSync(join(app, path, "package.json")),
  );
  const random = seeded(3);
  const made: string[] = [];
  let mostShards = 0;
  for (let round = 0; round < saves; round++) {
    const dice = random(100);
    if (dice < 60) appendFileSync(join(app, "src", `module-${random(SOURCE_FILES)}.ts`), sourceText(random, 200));
    else if (dice < 65) appendFileSync(join(app, packages[random(packages.length)], "package.json"), "\n");
    else if (dice < 75 && made.length > 0) rmSync(made.splice(random(made.length), 1)[0]);
    else {
      const folder = join(app, dice < 92 ? "src/new" : "node_modules/new", String(random(20)));
      mkdirSync(folder, { recursive: true });
      made.push(join(folder, `${round}.js`));
      writeFileSync(made.at(-1) as string, sourceText(random, random(40_000)));
    }
    mostShards = Math.max(mostShards, JSON.parse(bento(bench, "binary", ["save", "--json"]).stdout).shards);
  }
  const added: number[] = [];
  const measured = oneEditSave(bench, "binary");
  const old = race(2 * bench.runs + 1, {
    save() {
      const sample = measured();
      added.push(JSON.parse(sample.stdout).bytesAdded / 1000);
      return sample;
    },
  }).save;
  const work = `After ${saves} saves of random edits`;
  yield { work: `${work}: save after one edit`, unit: "ms", ours: { binary: old.ms }, peer: ["before them", young.ms] };
  yield {
    work: `${work}: save after one edit`,
    unit: "ms",
    ours: { binary: old.ms },
    peer: ["our first save", first.ms],
  };
  yield {
    work: `${work}: its peak memory`,
    unit: "MB",
    ours: { binary: old.peakMb },
    peer: ["before them", young.peakMb],
  };
  yield { work: `${work}: its new shard`, unit: "KB", ours: { binary: median(added) } };
  yield { work: `${work}: most shards`, unit: "shards", ours: { binary: mostShards }, target: 64 };
}
