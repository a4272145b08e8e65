// Records what a release stores and offers, for the tests beside this file.
//   npx bun test/compat/record.ts NAME CHECKOUT         a built checkout of bento-sandbox
//   npx bun test/compat/record.ts NAME BINARY --go      Go bento
import { appendFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { snapshot, writeTree } from "../support/tree.ts";
import { machine as newMachine, ROOT } from "./machine.ts";
import { declaredSurface, observedSurface } from "./surface.ts";
import { writeApp } from "./workspace.ts";

const { values, positionals } = parseArgs({ options: { go: { type: "boolean" } }, allowPositionals: true });
if (positionals.length !== 2) throw new Error("Usage: record.ts NAME CHECKOUT, or record.ts NAME BINARY --go");
const build = resolve(positionals[1]);
const folder = join(import.meta.dirname, "fixtures", values.go ? "go" : "releases", positionals[0]);
const inApp = { cwd: "app" };
const keep = (name, value) => writeFileSync(join(folder, name), `${JSON.stringify(value, null, 1)}\n`);

/** Runs a migration with the library, which kills itself as soon as its journal says `step`. */
async function interruptMigration(machine, source, target, step) {
  const program = `
    import { readdirSync, readFileSync } from "node:fs";
    import { migrate } from ${JSON.stringify(join(build, "dist/index.js"))};
    const [source, target, step] = process.argv.slice(1);
    const dir = process.env.HOME + "/.local/share/bento/migrations/";
    (function check() {
      for (const name of readdirSync(dir).filter((name) => name.endsWith(".json"))) {
        const entry = JSON.parse(readFileSync(dir + name));
        if (entry.source.endsWith(source) && entry.step === step) process.kill(process.pid, "SIGKILL");
      }
      setImmediate(check).unref();
    })();
    await migrate({ source, target, onProgress: () => {} });`;
  mkdirSync(machine.path("home/.local/share/bento/migrations"), { recursive: true });
  const argv = ["node", "--input-type=module", "-e", program, `${ROOT}/${source}`, `${ROOT}/${target}`, step];
  const { signal, stderr } = await machine.start(argv).done;
  if (signal !== "SIGKILL") throw new Error(`The migration was not interrupted at "${step}":\n${stderr}`);
}

async function recordRelease(machine) {
  await writeApp(machine, {
    ".env": "PASSWORD=not-a-real-one\n",
    current: { link: "src" },
    empty: { dir: true, mode: 0o700 },
    "same.sh": { hardLink: "run.sh" },
    "old.bin": { content: Buffer.from([0, 255, 1]), mode: 0o600, mtime: 1_000_000_000.5 },
  });
  const bento = (...args) => machine.json(args, inApp);
  const settings = `# Kept by hand.
task: greet
ignore: ["*.log"]
secrets: { mode: scrub }
hooks: { post_restore: "echo ran > ${ROOT}/hook-ran" }
retention: { keep_last: 20, keep_tagged: true }
watch: { debounce: 5, message: auto }
`;
  writeFileSync(machine.path("app/bento.yaml"), settings);
  await bento("env", "set", "WHO", "--source", "exec", "--command", "echo me");
  const { publicKey } = await machine.json(["keys", "generate"], { home: "friend" });
  await bento("recipients", "add", "friend", publicKey);

  const trees = {};
  async function save(...args) {
    const { tag } = await bento("save", ...args);
    trees[tag] = snapshot(machine.path("app"));
  }
  await save("-m", "first", "--tag", "start");
  rmSync(machine.path("app/old.bin"));
  writeTree(machine.path("app"), { "src/naïve.js": "two\n" });
  await save("-m", "second");
  writeFileSync(machine.path("results.json"), '{"passed": 3}\n');
  await bento("attach", "cp-2", `${ROOT}/results.json`, "--type", "application/json");
  await bento("push", `file://${ROOT}/pushed`, "--include-secrets");
  writeTree(machine.path("app"), { "unsaved.txt": "only in the backup\n" });
  const undone = snapshot(machine.path("app"));
  await bento("open", "cp-2");
  const { checkpoints } = await bento("list");

  const migrations = {};
  for (const step of ["starting", "started"]) {
    writeTree(machine.path(`${step}-source`), { "work.txt": `${step}\n` });
    await interruptMigration(machine, `${step}-source`, `${step}-target`, step);
    migrations[step] = snapshot(machine.path(`${step}-source`));
  }
  // They would go stale by the clock, which may differ where the tests run.
  rmSync(machine.path("home/.local/share/bento/migrations/locks"), { recursive: true });
  const history = checkpoints.map(({ digest, tags, message }) => ({ digest, tags, message }));
  keep("expected.json", { history, trees, undone, migrations });
  const moved = Object.keys(migrations).flatMap((step) => [`${step}-source`, `${step}-target`]);
  machine.pack(join(folder, "machine.tar.gz"), ["home", "friend", "app", "pushed", ...moved]);

  const fresh = newMachine(build);
  keep("surface.json", { declared: await declaredSurface(build), observed: await observedSurface(fresh) });
  fresh.remove();
}

async function recordGo(machine) {
  await writeApp(machine);
  const bento = (...args) => machine.run([build, ...args], inApp);
  await bento("init", "--task", "greet");
  await bento("keys", "generate");
  appendFileSync(machine.path("app/bento.yaml"), "secrets:\n    mode: scrub\n");
  const trees = {};
  for (const [tag, content] of Object.entries({ "cp-1": "one\n", "cp-2": "two\n" })) {
    writeTree(machine.path("app"), { "src/naïve.js": content });
    await bento("save", "-m", content.trim());
    trees[tag] = snapshot(machine.path("app"), { mtimes: false });
  }
  const [, id] = /^id: (.*)/m.exec(readFileSync(machine.path("app/bento.yaml"), "utf8"));
  keep("expected.json", { id, trees });
  machine.pack(join(folder, "machine.tar.gz"), ["home/.local", "app"]);
}

mkdirSync(folder, { recursive: true });
const machine = newMachine(build);
try {
  await (values.go ? recordGo : recordRelease)(machine);
} finally {
  machine.remove();
}
