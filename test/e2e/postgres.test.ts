import { execFileSync, spawn } from "node:child_process";
import { chmodSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { removeTree } from "../support/scratch.ts";
import { describeWith } from "../support/services.ts";
import { sandbox, until } from "../support/sidecar.ts";

const BALANCE = "select (select sum(abalance) from pgbench_accounts) - (select sum(bbalance) from pgbench_branches)";

/** Debian's PostgreSQL, as its own user and on a socket in `root` only. */
function postgres(root: string) {
  const bin = `/usr/lib/postgresql/${readdirSync("/usr/lib/postgresql").at(-1)}/bin`;
  const sockets = join(root, "sockets");
  chmodSync(root, 0o755);
  execFileSync("install", ["-d", "-o", "postgres", sockets]);
  const options = { cwd: root, env: { PATH: process.env.PATH, PGHOST: sockets, PGDATABASE: "postgres" } };
  const asUser = (program, args) => [
    "--reuid=postgres",
    "--regid=postgres",
    "--clear-groups",
    join(bin, program),
    ...args,
  ];
  const run = (program, ...args) =>
    execFileSync("setpriv", asUser(program, args), { ...options, stdio: "pipe" })
      .toString()
      .trim();
  const stop = (data: string) =>
    existsSync(join(data, "postmaster.pid")) && run("pg_ctl", "-D", data, "-m", "immediate", "stop");
  return {
    run,
    stop,
    start(data: string) {
      execFileSync("chown", ["-R", "postgres", data]);
      const settings = `-c listen_addresses= -k ${sockets} -c max_wal_size=2MB -c min_wal_size=2MB -c fsync=off`;
      onTestFinished(() => void stop(data));
      run("pg_ctl", "-w", "-D", data, "-l", join(sockets, "log"), "-o", settings, "start");
    },
    load() {
      const child = spawn("setpriv", asUser("pgbench", ["-n", "-T", "600"]), { ...options, stdio: "ignore" });
      onTestFinished(() => void child.kill("SIGKILL"));
    },
  };
}

describeWith(["root", "pg_ctlcluster"], "a busy PostgreSQL", () => {
  test("is named by a plain save, and saved soundly by a sidecar", { timeout: 600_000 }, async () => {
    const { machine, dir, start, json } = sandbox();
    const pg = postgres(machine.root);
    const data = join(dir, "db");
    execFileSync("install", ["-d", "-o", "postgres", "-m", "700", data]);
    pg.run("initdb", "--no-sync", "--wal-segsize=1", data);
    pg.start(data);
    pg.run("pgbench", "-iq");
    pg.load();
    const transactions = () => Number(pg.run("psql", "-Atc", "select count(*) from pgbench_history"));
    await until(() => transactions() > 0);

    // On a slow machine the server can pause for long enough by itself.
    const plain = await machine.bento(["--json", "save", "--unattended"], { cwd: dir });
    const { inconsistent, digest } = JSON.parse(plain.stdout);
    const sound = inconsistent ? [] : [digest];
    expect(/PostgreSQL kept writing to db .*pre_save: "pg_dumpall/.test(plain.stderr)).toBe(sound.length === 0);

    const sidecar = start(["sidecar", "--debounce", "600", "--max-wait", "600", "--", "sleep", "600"]);
    await sidecar.logs("Saved cp-");
    for (const _ of [1, 2]) {
      pg.run("psql", "-c", "checkpoint");
      const result = await json("save");
      expect(result.inconsistent).toBeUndefined();
      sound.push(result.digest);
    }
    const before = transactions();
    await until(() => transactions() > before);
    pg.stop(data);
    await sidecar.stop();
    expect(sidecar.count("kept writing")).toBe(0);

    for (const ref of sound) {
      const copy = join(machine.root, "copy");
      await json("open", ref, copy);
      expect(existsSync(join(copy, "db/postmaster.pid"))).toBe(false);
      pg.start(join(copy, "db"));
      expect(pg.run("psql", "-Atc", BALANCE)).toBe("0");
      pg.stop(join(copy, "db"));
      removeTree(copy);
    }
  });
});
