import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { saveWorkspace } from "../../core/checkpoint/save/save.ts";
import { machines, run } from "../support/move.ts";
import { describeWith } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

/**
 * Moves money between accounts without a pause, and appends the number of each commit to a file. The tiny cache
 * spills uncommitted pages to disk, and the log restarts all the time, so a plain copy would be torn.
 */
const WRITER = `
import random, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None, timeout=60)
db.executescript(f"""
  PRAGMA journal_mode = {sys.argv[2]}; PRAGMA synchronous = OFF; PRAGMA cache_size = 2; PRAGMA wal_autocheckpoint = 50;
  CREATE TABLE account (id INTEGER PRIMARY KEY, balance, padding); CREATE TABLE commits (n);
  INSERT INTO commits VALUES (0);
  WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 2000) INSERT INTO account SELECT i, 0, zeroblob(2000) FROM n;
""")
print("ready", flush=True)
with open(sys.argv[3], "a", buffering=1) as log:
    for n in range(1, 10**9):
        db.execute("BEGIN IMMEDIATE")
        for change in (1, -1) * 10:
            db.execute("UPDATE account SET balance = balance + ? WHERE id = ?", (change, random.randint(1, 2000)))
        db.execute("UPDATE commits SET n = ?", (n,))
        db.execute("COMMIT")
        log.write(f"{n}\\n")
`;

describeWith(["python3", "sqlite3"], "a SQLite database that is being written", () => {
  test.each([
    ["binary", "wal"],
    ["binary", "delete"],
    ["node", "wal"],
    ["node", "truncate"],
  ])("reopens with its committed rows on the %s build, in %s mode", async (build, mode) => {
    const { machine } = machines({ build });
    const [source, target] = [machine("app"), machine("work")];
    writeTree(source.work, { "bento.yaml": "layers:\n  - name: notes\n    patterns: [~/notes/]\n" });
    const places = (self) => [join(self.work, "data"), join(self.dir("home/notes"), "notes.db")];
    const logs = places(source).map((_file, index) => join(source.root, `log-${index}`));
    for (const [index, file] of places(source).entries()) {
      writeTree(source.root, { [`log-${index}`]: "0\n" });
      const writer = spawn("python3", ["-c", WRITER, file, mode, logs[index]], {
        stdio: ["ignore", "pipe", "inherit"],
      });
      onTestFinished(async () => void (writer.kill("SIGKILL") && (await once(writer, "exit"))));
      await once(writer.stdout, "data");
    }
    for (let round = 0; round < 2; round++) {
      const committed = logs.map((log) => Number(readFileSync(log, "utf8").split("\n").at(-2)));
      await target.open(await source.save(), "--allow-external");
      for (const [index, file] of places(target).entries()) {
        const checks = `PRAGMA integrity_check; SELECT sum(balance) FROM account; SELECT n >= ${committed[index]} FROM commits`;
        expect(run(target, "/", "sqlite3", file, checks), file).toBe("ok\n0\n1");
      }
    }
  });
});

describeWith(["python3", "sqlite3"], "a save that was told that the workload is frozen", () => {
  test("still copies a database that something else writes to", async () => {
    const source = machines().machine("app");
    const [file, log] = [join(source.dir("app"), "data"), join(source.root, "log")];
    const writer = spawn("python3", ["-c", WRITER, file, "wal", log], { stdio: ["ignore", "pipe", "inherit"] });
    onTestFinished(async () => void (writer.kill("SIGKILL") && (await once(writer, "exit"))));
    await once(writer.stdout, "data");
    for (const name of ["one", "two", "three"]) {
      const { digest } = await saveWorkspace({ dir: source.work, env: source.env, frozen: true });
      await source.json(["open", digest, join(source.root, name)], { cwd: source.work });
      const checks = "PRAGMA integrity_check; SELECT sum(balance) FROM account";
      expect(run(source, "/", "sqlite3", join(source.root, name, "data"), checks)).toBe("ok\n0");
    }
  });
});
