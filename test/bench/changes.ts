// What a small change to something large costs, beside the tools that are known for that.
import { execFileSync } from "node:child_process";
import { closeSync, openSync, rmSync, statSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { findTool } from "../support/services/processes.ts";
import {
  type Bench,
  bento,
  fresh,
  median,
  perBuild,
  type Row,
  race,
  run,
  type Sample,
  sizeKb,
  storeOf,
} from "./measure.ts";
import { seeded, sourceText } from "./workspace.ts";

interface Change {
  work: string;
  /** Fills the workspace. Without it, the change is made to the benchmark's own. */
  make?(bench: Bench): void;
  /** A shell command. `$N` is the round, from 1. */
  change: string;
  mostKb(firstKb: number): number;
}

/** Rows of 1 KB that compress to half. */
export function makeDatabase(dir: string, megabytes: number): void {
  const rows = `select hex(randomblob(500)) from generate_series(1, ${megabytes * 975})`;
  execFileSync("sqlite3", [join(dir, "app.db"), `create table t(v); insert into t ${rows}`]);
}

function makeTranscript({ app }: Bench): void {
  const random = seeded(4);
  const turns = Array.from({ length: 11_500 }, () => JSON.stringify({ type: "user", text: sourceText(random, 5000) }));
  writeFileSync(join(app, "log.jsonl"), `${turns.join("\n")}\n`);
}

const makeRandom = (bench: Bench) => void run(bench, "head -c 300M /dev/urandom > data.bin");

export const CHANGES: Record<string, Change> = {
  row: {
    work: "One row of a 200 MB SQLite file",
    make: ({ app }) => makeDatabase(app, 200),
    change: `sqlite3 app.db "update t set v = hex(randomblob(500)) where rowid = $N * 9001"`,
    mostKb: () => 300,
  },
  append: {
    work: "One line added to a 60 MB transcript",
    make: makeTranscript,
    change: `echo '{"turn":'$N'}' >> log.jsonl`,
    mostKb: () => 100,
  },
  insert: {
    work: "A line inserted near its start",
    make: makeTranscript,
    change: `sed -i "5i {\\"turn\\":$N}" log.jsonl`,
    mostKb: () => 300,
  },
  touch: { work: "`touch` of a 300 MB file", make: makeRandom, change: "touch data.bin", mostKb: () => 100 },
  copy: { work: "A copy of it", make: makeRandom, change: "cp data.bin copy-$N.bin", mostKb: () => 300 },
  rename: { work: "A rename of it", make: makeRandom, change: "mv *.bin $N.bin", mostKb: () => 300 },
  reinstall: {
    work: "The same dependencies installed again",
    change: "mv node_modules ../earlier-$N && cp -R --preserve=mode,links ../earlier-$N node_modules",
    mostKb: (firstKb) => 0.05 * firstKb,
  },
};

interface Contender {
  save(): Sample;
  store: string;
}

function contendersOf(bench: Bench): Record<string, Contender> {
  const [resticStore, kopiaStore] = ["restic", "kopia"].map((name) => fresh(join(bench.root, name)));
  const env = { RESTIC_REPOSITORY: resticStore, RESTIC_PASSWORD: "bench", KOPIA_PASSWORD: "bench" };
  const peer = (command: string) => run(bench, command, { ...env, KOPIA_CHECK_FOR_UPDATES: "false" });
  const hasKopia = findTool("kopia");
  peer("restic -q init");
  if (hasKopia) peer(`kopia repository create filesystem --path ${kopiaStore}`);
  return {
    ...perBuild(bench, (build) => ({ save: () => bento(bench, build, ["save"]), store: storeOf(bench, build) })),
    restic: { save: () => peer("restic -q backup ."), store: resticStore },
    ...(hasKopia && { kopia: { save: () => peer("kopia snapshot create ."), store: kopiaStore } }),
  };
}

function* against(bench: Bench, row: Pick<Row, "work" | "unit">, figures: Record<string, number>, target?: number) {
  const ours = perBuild(bench, (build) => figures[build]);
  for (const name of Object.keys(figures).filter((one) => !bench.builds.includes(one))) {
    yield { ...row, ours, peer: [name, figures[name]], target: name === "restic" ? target : undefined } as Row;
  }
}

function mapValues<A, B>(record: Record<string, A>, change: (value: A) => B): Record<string, B> {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value)]));
}

export function* smallChange(bench: Bench, { work, make, change, mostKb }: Change): Generator<Row> {
  make?.(bench);
  const contenders = mapValues(contendersOf(bench), (contender) => {
    contender.save();
    return { ...contender, firstKb: sizeKb(contender.store), kb: [] as number[], ms: [] as number[] };
  });
  for (let round = 1; round <= bench.runs; round++) {
    run(bench, change, { N: String(round) });
    for (const { save, store, kb, ms } of Object.values(contenders)) {
      const before = sizeKb(store);
      ms.push(save().ms);
      kb.push(sizeKb(store) - before);
    }
  }
  const stored = mapValues(contenders, ({ kb }) => Math.max(...kb));
  const ours = perBuild(bench, (build) => stored[build]);
  yield { work: `${work}: stored, at most`, unit: "KB", ours, target: mostKb(contenders.binary.firstKb) };
  yield* against(bench, { work: `${work}: stored, at most`, unit: "KB" }, stored);
  yield* against(
    bench,
    { work: `${work}: save`, unit: "ms" },
    mapValues(contenders, ({ ms }) => median(ms)),
    0.7,
  );
}

export function* sparseFile(bench: Bench): Generator<Row> {
  run(bench, "truncate -s 4G disk.img && head -c 1M /dev/urandom | dd of=disk.img bs=1M seek=2000 conv=notrunc");
  const contenders = mapValues(contendersOf(bench), ({ save }) => () => {
    run(bench, "touch disk.img");
    return save();
  });
  const times = mapValues(race(bench.runs, contenders), ({ ms }) => ms);
  const work = "A 4 GB sparse file";
  yield { work: `${work}: save`, unit: "ms", ours: perBuild(bench, (build) => times[build]), target: 500 };
  yield* against(bench, { work: `${work}: save`, unit: "ms" }, times, 0.7);
  const onDisk = perBuild(bench, (build) => {
    const out = fresh(join(bench.root, `sparse-${build}`));
    bento(bench, build, ["open", "latest", out]);
    return (statSync(join(out, "disk.img")).blocks * 512) / 1e6;
  });
  yield { work: `${work}: on disk after \`open\``, unit: "MB", ours: onDisk, target: 2 };
}

/** Whether recipes wear down: every save overwrites a few bytes somewhere in one file. */
export function* wornFile(bench: Bench, saves: number): Generator<Row> {
  makeTranscript(bench);
  const path = join(bench.app, "log.jsonl");
  const random = seeded(5);
  const first = JSON.parse(bento(bench, "binary", ["save", "--json"]).stdout).digest;
  for (let round = 0; round < saves; round++) {
    const fd = openSync(path, "r+");
    writeSync(fd, String(round), random(statSync(path).size));
    closeSync(fd);
    bento(bench, "binary", ["save"]);
  }
  let opened = 0;
  const open = (ref: string) => () => bento(bench, "binary", ["open", ref, join(bench.root, "worn", String(opened++))]);
  const { young, old } = race(2 * bench.runs + 1, { young: open(first), old: open("latest") });
  rmSync(join(bench.root, "worn"), { recursive: true });
  const work = `Open of a 60 MB file after ${saves} small changes`;
  yield { work, unit: "ms", ours: { binary: old.ms }, peer: ["before them", young.ms], target: 1.3 };
}
