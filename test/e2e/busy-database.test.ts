// A large database that changes a little costs a sidecar and a migration what changed.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { generateKeyPair } from "../../core/secrets/seal/key-pair.ts";
import { containerName, inside } from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, runTool, services, uniqueName } from "../support/services.ts";
import { sandbox } from "../support/sidecar.ts";

const FILL = "create table t(v); insert into t select randomblob(1000) from generate_series(1, 8000)";
const sql = (dir: string, text: string) => execFileSync("sqlite3", [join(dir, "app.db"), text], { encoding: "utf8" });
const rowsIn = (dir: string) => Number(sql(dir, "select count(*) from t"));

describeWith(["registry", "skopeo", "umoci"], "a sidecar", () => {
  async function rowsForOtherTools(remote: string): Promise<number> {
    const { root } = sandbox().machine;
    const copy = ["copy", "--quiet", "--src-tls-verify=false", `docker://${remote}:latest`, `oci:${root}/image:latest`];
    await runTool("skopeo", ["--insecure-policy", ...copy]);
    await runTool("umoci", ["raw", "unpack", "--image", `${root}/image:latest`, `${root}/files`]);
    return rowsIn(`${root}/files`);
  }

  test("pushes little for each row, loses none to SIGKILL, and ends with a whole image", async () => {
    const remote = `${services.registry}/${uniqueName("rows")}`;
    const args = ["sidecar", "--remote", remote, "--debounce", "3600"];
    const env = { BENTO_SECRET_KEY: generateKeyPair().privateKey };
    const first = sandbox({ env });
    sql(first.dir, FILL);
    const killed = first.start(args);
    await killed.logs("Pushed cp-1");
    for (let row = 1; row <= 4; row++) {
      sql(first.dir, "insert into t values (randomblob(1000))");
      first.write(".env", `PASSWORD=sealed-${row}\n`);
      await first.json("save");
      await killed.logs(`Pushed bento-carrier-cp-${row + 1}`);
    }
    const [, ...later] = [...killed.output.stderr.matchAll(/bytesSent\D+(\d+)/g)].map(([, bytes]) => Number(bytes));
    expect(later).toHaveLength(4);
    expect(Math.max(...later)).toBeLessThan(300_000);
    await killed.stop("SIGKILL");
    expect(await rowsForOtherTools(remote)).toBe(8000);

    const second = sandbox({ env });
    const replacement = second.start(args);
    await replacement.logs("Restored cp-5");
    expect([rowsIn(second.dir), readFileSync(join(second.dir, ".env"), "utf8")]).toEqual([8004, "PASSWORD=sealed-4\n"]);
    sql(second.dir, "insert into t values (randomblob(1000))");
    expect((await replacement.stop()).code).toBe(0);
    expect(replacement.output.stderr).toMatch(/Pushed bento-carrier-cp-6.*Pushed cp-6, latest as a whole image/s);
    expect(await rowsForOtherTools(remote)).toBe(8005);
  });

  test("that is idle pushes the whole image when its time is up", async () => {
    const remote = `${services.registry}/${uniqueName("idle")}`;
    const box = sandbox({ env: { BENTO_WHOLE_IMAGE_INTERVAL: "1" } });
    sql(box.dir, FILL);
    const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "3600"]);
    await sidecar.logs("Pushed cp-1");
    sql(box.dir, "insert into t values (1)");
    await box.json("save");
    await sidecar.logs("Pushed cp-2, latest as a whole image");
    expect(await rowsForOtherTools(remote)).toBe(8001);
  });
});

describeWith(["docker", "registry"], "a migration", () => {
  // Busybox has no SQLite, so this writes as SQLite does: a counter in the header, and a page further in.
  const COMMIT = "echo $i | dd of=app.db bs=1 conv=notrunc";
  const WRITER = [
    "sh",
    "-c",
    `while :; do i=$((i+1)); ${COMMIT} seek=5000000; ${COMMIT} seek=0; sleep 0.05; done 2>&-`,
  ];

  test.each(["relay", "registry"])("sends a busy file about once, by %s", async (route) => {
    const machine = scratch({ env: { ...services.env, BENTO_PLAINHTTP: "1" } });
    const [app, one, two] = [machine.dir("app"), containerName("one"), containerName("two")];
    // Large enough for a relay to send it in two parts.
    sql(app, FILL.replace("8000", "9000"));
    await machine.json(["migrate", app, `docker://${one}`, "--image", busyboxImage(), "--", ...WRITER]);
    const via = route === "relay" ? [] : ["--via", `${services.containerRegistry}/${uniqueName("busy")}`];
    const args = [`docker://${one}`, `docker://${two}`, ...via, "--keep-running", "--", "sleep", "1000"];
    const { stdout, stderr } = await machine.bento(["migrate", "--json", "--log-level", "debug", ...args]);
    expect(stderr.includes("prefetch in"), stderr).toBe(route === "registry");
    const { bytesSent, digest } = JSON.parse(stdout);
    expect(bytesSent).toBeGreaterThan(9_000_000);
    expect(bytesSent).toBeLessThan(1.1 * 9_100_000);
    if (route === "registry") {
      expect(stderr, "the last change is pushed after the pause").toMatch(/has started.*send in/s);
      expect(await machine.json(["inspect", via[1]])).toMatchObject({ digest });
    }
    const hashIn = (name: string, read: string) => inside(name, `cd /workspace && ${read} | sha256sum`);
    expect(await hashIn(two, "cat app.db")).toBe(await hashIn(one, `/opt/bento/bin/bento cat ${digest} app.db`));
  });
});

describeWith(["docker"], "several sandboxes from one checkpoint", () => {
  test("have it read and packed once", async () => {
    const machine = scratch({ env: services.env });
    const cwd = machine.dir("app");
    sql(cwd, FILL.replace("8000", "1000"));
    await machine.json(["save"], { cwd });
    const names = ["a", "b"].map(containerName);
    const args = ["open", "cp-1", ...names.map((name) => `docker://${name}`), "--image", busyboxImage()];
    const { code, stderr } = await machine.bento([...args, "--log-level", "debug"], { cwd });
    expect([code, stderr.match(/\b(send|pack) in /g)], stderr).toEqual([0, ["send in ", "pack in "]]);
    const [sum] = (await runTool("sha256sum", ["app.db"], { cwd })).split(" ");
    for (const name of names) expect(await inside(name, "sha256sum /workspace/app.db")).toContain(sum);
  });
});
