import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { engineImage, runContainer } from "../support/engine-image.ts";
import { describeWith, docker } from "../support/services.ts";

const WRITER = "while :; do echo x >> /workspace/log; sleep 0.01; done";
const DOCKER = ["--sandbox", "docker"];
const patiently = { timeout: 30_000 };

type Container = Awaited<ReturnType<typeof runContainer>>;

async function isWriting(box: Container): Promise<boolean> {
  const [before, after] = (await box.sh("wc -c < /workspace/log; sleep 0.3; wc -c < /workspace/log")).split("\n");
  return before !== after;
}

/** A container that bento did not create, whose PID 1 writes. */
async function adopted(...options: string[]): Promise<Container> {
  const box = await runContainer([...options, "--entrypoint", "sh", engineImage(), "-c", WRITER]);
  await box.sh("until [ -s /workspace/log ]; do sleep 0.01; done");
  return box;
}

describeWith(["docker"], "workload control", () => {
  test("freezes PID 1 and processes that keep forking, and thaws all but one that was stopped before", async () => {
    const box = await adopted();
    const forker = "while :; do (echo y >> /workspace/log &); done";
    await docker(["exec", "--detach", box.name, "sh", "-c", forker]);
    const stopped = await box.sh("sleep 999 > /dev/null 2>&1 & kill -STOP $!; echo $!");

    const first = await box.bento("workload", "freeze", ...DOCKER);
    const tracingRefused = first.unfrozen.length > 0;
    // Where the kernel restricts ptrace, PID 1 is reported, and the provider stops it from outside.
    expect(first.unfrozen.map(({ pid }) => pid)).toEqual(tracingRefused ? [1] : []);
    if (tracingRefused) await docker(["kill", "--signal", "STOP", box.name]);
    expect(await box.bento("workload", "freeze", ...DOCKER)).toMatchObject({ token: first.token, wasFrozen: true });
    expect(await isWriting(box)).toBe(false);
    expect(await box.bento("workload", "status")).toMatchObject({ frozen: true, initIsWorkload: true });

    await box.bento("workload", "thaw", ...DOCKER);
    expect(await isWriting(box)).toBe(true);
    expect(await box.sh(`cut -d' ' -f3 /proc/1/stat /proc/${stopped}/stat`)).toMatch(/^[RSD]\nT$/);
  });

  test("thaws by itself when nobody renews the lease, and then refuses to release", async () => {
    const box = await adopted("--init");
    const { token, frozen } = await box.bento("workload", "freeze", ...DOCKER, "--lease", "0.5");
    expect(frozen).toBeGreaterThan(0);
    await expect.poll(() => isWriting(box), patiently).toBe(true);
    await expect(box.bento("workload", "release", ...DOCKER, "--token", token)).rejects.toThrow(/has run since/);
    expect(await isWriting(box)).toBe(true);
  });

  test("a freeze that is held up for longer than its lease leaves nothing frozen", async () => {
    const box = await adopted("--init");
    // The freezer is stopped whenever its keeper runs, and goes on once that has thawed and ended.
    const script = `bento workload freeze --sandbox docker --lease 0.001 > /dev/null 2>&1 & freezer=$!
      until [ -n "$(cat /proc/$freezer/task/*/children)" ] || [ ! -e /proc/$freezer ]; do :; done
      kill -STOP $freezer; sleep 2; kill -CONT $freezer; wait`;
    await docker(["exec", "--env", "BENTO_PROCESS=1", box.name, "sh", "-c", script]);
    await expect.poll(() => isWriting(box), patiently).toBe(true);
  });

  test("a renewed lease holds, and a release ends the workload without letting it write", async () => {
    const box = await runContainer([engineImage(), "workload", "init"]);
    await docker(["exec", "--detach", box.name, "sh", "-c", `trap 'echo late > /workspace/late' TERM HUP; ${WRITER}`]);
    await docker(["exec", "--detach", "--env", "BENTO_PROCESS=1", box.name, "sleep", "888"]);
    await box.sh("until [ -s /workspace/log ]; do sleep 0.01; done");
    const token = await box.sh(`
      token=$(bento workload freeze --sandbox docker --lease 2 --json | cut -d'"' -f4)
      bento workload renew --sandbox docker --token $token > /dev/null && echo $token`);
    await sleep(2_200);
    expect(await isWriting(box)).toBe(false);

    expect((await box.bento("workload", "release", ...DOCKER, "--token", token)).survivors).toEqual([]);
    await expect.poll(() => box.sh("ps -o stat,args"), patiently).not.toMatch(/trap|^[TZ]|keep/m);
    expect(await box.sh("ps")).toContain("sleep 888");
    expect(await box.sh("ls /workspace")).toBe("log");
  });

  test("a marked process outlives freeze and release, though it shows no mark in the middle of an exec", async () => {
    const box = await runContainer([engineImage(), "workload", "init"]);
    await docker(["exec", "--detach", box.name, "env", "-i", "/bin/sh", "-c", WRITER]);
    await box.sh("until [ -s /workspace/log ]; do sleep 0.01; done");
    const script = `again='exec sh -c "$0" "$0"'
      for n in 1 2; do sh -c "$again" "$again" > /dev/null & marked="$marked $!"; done
      for step in freeze thaw freeze thaw freeze freeze freeze freeze freeze freeze freeze freeze release; do
        bento workload $step --sandbox docker > /dev/null || exit
      done
      for pid in $marked; do cut -d' ' -f3 /proc/$pid/stat; done
      kill -KILL $marked`;
    const states = await docker(["exec", "--env", "BENTO_PROCESS=1", box.name, "sh", "-c", script]);
    expect(states.trim()).toMatch(/^[RSD]\n[RSD]$/);
    // To have no variables at all is no excuse.
    expect(await isWriting(box)).toBe(false);
  });

  test("names the processes of another user that it could not freeze", async () => {
    const box = await adopted();
    const freeze = ["exec", "--user", "1000", box.name, "bento", "workload", "freeze", "--json", ...DOCKER];
    const { unfrozen } = JSON.parse(await docker(freeze));
    expect(unfrozen).toContainEqual({ pid: 1, command: "sh", reason: expect.stringContaining("PID 1") });
    expect(await isWriting(box)).toBe(true);
  });

  test("refuses for a local directory, and in a container that sees another's processes", async () => {
    const box = await adopted();
    await expect(box.bento("workload", "freeze", "--sandbox", "local")).rejects.toThrow(/not a sandbox/);
    const guest = ["run", "--rm", "--pid", `container:${box.name}`, engineImage(), "workload", "release", ...DOCKER];
    await expect(docker(guest)).rejects.toThrow(/shares its processes/);
    expect(await isWriting(box)).toBe(true);
  });
});
