// What an agent may kill or clean up in its sandbox. All of it happens inside containers that the test starts.
import { expect, test, vi } from "vitest";
import { engineImage, runContainer } from "../support/engine-image.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, docker, runTool, services, uniqueName } from "../support/services.ts";
import { until } from "../support/sidecar.ts";

// The first test may have to build the engine's image.
vi.setConfig({ testTimeout: 400_000 });

const OWN_INIT = () => [engineImage(), "workload", "init"];
const OTHER_INIT = () => ["--entrypoint", "sleep", engineImage(), "3600"];
/** What `pkill -f bento` would signal. The image has no pkill. */
const MATCHES = "$(grep -l 'bent[o]' /proc/[0-9]*/cmdline | cut -d/ -f3)";
const WORKLOAD = "echo run >> runs; trap 'echo ended > end; exit' TERM; until [ -e quit ]; do sleep 0.1; done; exit 7";

async function startSandbox(mainProcess: () => string[]) {
  const remote = `${services.containerRegistry}/${uniqueName("killed")}`;
  const settings = ["--env", `BENTO_REMOTE=${remote}`, "--env", "BENTO_DEBOUNCE=0.1", "--env", "BENTO_GRACE=60"];
  const box = await runContainer([...settings, ...mainProcess()]);
  await box.bento("workload", "start", "--", "sh", "-c", WORKLOAD);
  const reader = scratch({ env: services.env });
  const sidecar = async () => (await box.bento("workload", "status")).sidecar;
  const cat = async (path: string) => (await reader.bento(["cat", remote, path])).stdout.trim();
  await until(async () => (await cat("runs")) === "run");
  let round = 0;
  return {
    ...box,
    sidecar,
    cat,
    log: () => runTool("sh", ["-c", 'docker logs "$0" 2>&1', box.name]),
    stop: () => docker(["stop", "--time", "90", box.name]).then(box.exitCode),
    /** Runs `script`, and waits until later work is on the remote. $S is the sidecar, and $OWN is `MATCHES`. */
    async survives(script: string): Promise<void> {
      await until(sidecar);
      await box.sh(`S=${(await sidecar()).pid}; OWN=${MATCHES}; ${script}; echo ${++round} > work`);
      await until(async () => (await cat("work")) === String(round));
    },
  };
}

describeWith(["docker", "registry"], "saving goes on", () => {
  test("in a sandbox that bento created, and `docker stop` still saves", async () => {
    const box = await startSandbox(OWN_INIT);
    const { pid } = (await box.sidecar()).workload;
    for (const script of ["kill -9 $S", "kill -STOP $S", "rm -rf /tmp/* ~; kill -9 $S"]) await box.survives(script);
    expect((await box.sidecar()).workload).toEqual({ pid, command: ["sh", "-c", WORKLOAD] });
    await box.sh(`rm -rf /tmp/*; kill -9 ${(await box.sidecar()).pid}`);
    expect(await box.stop()).toBe(0);
    expect([await box.cat("runs"), await box.cat("end")]).toEqual(["run", "ended"]);
    expect((await box.log()).match(/has been started again/g)).toHaveLength(3);
  });

  test("after `kill -9 -1` and without the engine's files, or else the stop fails", async () => {
    const box = await startSandbox(OWN_INIT);
    await box.survives("rm -rf /tmp/*; kill -9 -1");
    expect((await box.sidecar()).workload.exitCode).toBe(137);
    await box.survives("rm -rf /opt/bento; head -c 9000000 /dev/urandom > large");
    expect(await box.cat("runs")).toBe("run");
    await box.sh("kill -9 -1");
    expect(await box.stop()).not.toBe(0);
    expect(await box.log()).toContain("WORK MAY BE LOST");
  });

  test("beside another main process, or else `status` says that it does not", async () => {
    const box = await startSandbox(OTHER_INIT);
    await box.survives("rm -rf /tmp/*; kill -9 $OWN");
    await box.sh("touch quit");
    await until(async () => (await box.sidecar())?.workload.exitCode === 7);
    await box.survives("kill $OWN; while kill -0 $S && ! grep -q zombie /proc/$S/status; do sleep 0.1; done");
    await until(box.sidecar);
    await box.sh("kill -9 -1");
    expect(await box.sh("bento status --offline")).toContain("killed, so nothing is saved");
    expect(await box.bento("workload", "revive")).toEqual({ revived: true });
    await box.survives("true");
    expect(await box.cat("runs")).toBe("run");

    await box.bento("workload", "stop");
    await until(async () => !/bento|eval/.test(await box.sh("ps -o stat,args | grep -v ^Z")));
  });
});
