import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { engineImage, runContainer } from "../support/engine-image.ts";
import { repoRoot } from "../support/scratch.ts";
import {
  busyboxImage,
  debianImage,
  describeWith,
  docker,
  runTool,
  services,
  startRegistry,
  uniqueName,
} from "../support/services.ts";
import { until } from "../support/sidecar.ts";

type Container = Awaited<ReturnType<typeof runContainer>>;

const SAVES = process.env.BENTO_TEST_SLOW ? 500 : 100;
const DOCKER = ["--sandbox", "docker"];
const newRemote = (): string => `${services.containerRegistry}/${uniqueName("sidecar")}`;
const logOf = (box: Container): Promise<string> => runTool("sh", ["-c", 'docker logs "$0" 2>&1', box.name]);
const logs = (box: Container, text: string) => until(async () => (await logOf(box)).includes(text));

function sidecar(remote: string, ...args: string[]): Promise<Container> {
  return runContainer(["--env", "BENTO_REGISTRY_RETRIES=0", engineImage(), "sidecar", "--remote", remote, ...args]);
}

/** What the workload of a new container prints. */
function inNewContainer(remote: string, script: string, ...flags: string[]): Promise<string> {
  const command = ["sidecar", "--remote", remote, ...flags, "--", "sh", "-c", script];
  return docker(["run", "--rm", "--env", "BENTO_PLAINHTTP=1", engineImage(), ...command]);
}

async function build(args: string[], input?: string): Promise<string> {
  const name = uniqueName("bento-test/built");
  await docker(["build", "--quiet", "--tag", name, ...args], input === undefined ? {} : { input });
  onTestFinished(async () => void (await docker(["rmi", "--force", name])));
  return name;
}

describeWith(["docker", "registry"], "a sandbox that dies comes back with its work", () => {
  test("after `docker stop` before the debounce ends, as the workload's user", async () => {
    const remote = newRemote();
    const box = await sidecar(remote, "--debounce", "3600", "--user", "agent", "--", "sleep", "600");
    await logs(box, "Watching");
    await box.sh("touch first; bento save");
    await box.sh("mkdir src; echo written > src/work");
    await docker(["stop", box.name]);
    expect(await box.exitCode()).toBe(143);
    const script = "cat src/work; id -u; echo $HOME; stat -c %u:%g . src src/work bento.yaml $HOME | uniq";
    expect(await inNewContainer(remote, script, "--user", "agent")).toBe("written\n1000\n/home/agent\n1000:1000");
  });

  test("after `docker kill`, with all that is older than the max wait and one push, across an outage", async () => {
    await using registry = await startRegistry();
    const remote = `${registry.containerHost}/team/app`;
    const counter = "i=0; while :; do i=$((i+1)); echo $i >> count; sleep 0.05; done";
    const box = await sidecar(remote, "--debounce", "3600", "--max-wait", "0.5", "--", "sh", "-c", counter);
    await logs(box, "Pushed cp-2");
    await registry.stop();
    await logs(box, "Could not push");
    const [written, at] = [Number(await box.sh("wc -l < count")), Date.now()];
    await registry.start();
    await until(async () => {
      const { unpushedSince } = (await box.bento("workload", "status")).sidecar;
      return unpushedSince === undefined || Date.parse(unpushedSince) > at;
    });
    await docker(["kill", box.name]);
    const lines = (await inNewContainer(remote, "cat count")).split("\n").map(Number);
    expect(lines.length).toBeGreaterThanOrEqual(written);
    expect(lines).toEqual(lines.map((_, position) => position + 1));
  });

  test("as PID 1 it reaps orphans, and leaves the terminal and its Ctrl-C to the workload", async () => {
    const script = `trap 'echo interrupted' INT; test -t 0 -a -t 1 && echo terminal > /dev/tty
      for i in 1 2 3; do (true &); done; echo forked; until [ -e done ]; do sleep 0.05; done; exit 7`;
    const box = await runContainer(["-it", engineImage(), "sidecar", "--", "sh", "-c", script]);
    await logs(box, "forked");
    await until(async () => !/^Z/m.test(await box.sh("ps -o stat")));
    // As the terminal does: to every process of its foreground group.
    await box.sh("kill -INT $(ps -o pid,pgid | awk '$2 == 1 { print $1 }') || true");
    await logs(box, "interrupted");
    await box.sh("touch done");
    expect(await box.exitCode()).toBe(7);
    expect((await logOf(box)).split(/\r?\n/)).toEqual(["terminal", "forked", "interrupted"]);
  });

  test("a sidecar that a migration starts pushes on `docker stop`, and starts again with its container", async () => {
    const remote = newRemote();
    const box = await runContainer(["--env", `BENTO_REMOTE=${remote}`, engineImage(), "workload", "init"]);
    await expect(box.bento("workload", "start", "--", "no-such-command")).rejects.toThrow(/no such command/);
    await box.bento(
      "workload",
      "start",
      "--",
      "sh",
      "-c",
      "echo run >> runs; wc -l < runs | sed 's/^/run /'; sleep 600",
    );
    await logs(box, "run 1");
    await docker(["restart", box.name]);
    await logs(box, "run 2");
    await docker(["stop", box.name]);
    expect(await inNewContainer(remote, "cat runs")).toBe("run\nrun");
  });

  test("a released entrypoint pushes nothing more, and does not run its workload after a restart", async () => {
    const remote = newRemote();
    const box = await sidecar(remote, "--debounce", "0.1", "--", "sh", "-c", "echo run >> runs; sleep 600");
    await logs(box, "Pushed cp-1");
    const { token } = await box.bento("workload", "freeze", ...DOCKER);
    await box.sh("touch stale");
    expect((await box.bento("workload", "release", ...DOCKER, "--token", token)).survivors).toEqual([]);
    await docker(["restart", box.name]);
    await logs(box, "stands by");
    expect(await box.sh("cat runs")).toBe("run");
    expect(await inNewContainer(remote, "ls")).not.toContain("stale");
  });

  test(`${SAVES} saves in a row leave memory and disk flat`, { timeout: 900_000 }, async () => {
    // Either way, the store is full well before the second sample.
    const box = await sidecar(newRemote(), "--debounce", "0", "--max-store", `${SAVES * 4000}`, "--http", "9090");
    await logs(box, "Watching");
    const metric = (name: string) => `wget -qO- 127.0.0.1:9090/metrics | awk '$1 == "${name}" { print $2 }'`;
    const samples: number[][] = [];
    for (let round = 0; round < 5; round++) {
      await box.sh(`for i in $(seq ${SAVES / 5}); do head -c 50000 /dev/urandom > data; bento save; done`);
      const sample = await box.sh(
        `${metric("process_resident_memory_bytes")}; du -sk /root | cut -f1; ls /proc/1/fd | wc -l`,
      );
      samples.push(sample.split("\n").map(Number));
    }
    expect(Number(await box.sh(metric("bento_saves_total")))).toBeGreaterThanOrEqual(SAVES);
    const [[memory, disk, files], last] = [samples[1], samples[4]];
    expect(last[0]).toBeLessThan(memory * 1.2);
    // Pruning gives way to a push, and then waits for the next save.
    const diskAfterSave = () => box.sh("date +%s%N > data; bento save >/dev/null; du -sk /root | cut -f1").then(Number);
    await expect.poll(diskAfterSave, { timeout: 60_000, interval: 1000 }).toBeLessThan(disk * 1.3);
    expect(last[2]).toBeLessThan(files + 10);
  });
});

describeWith(["docker", "registry"], "images", () => {
  test("the engine runs in an image that has nothing else", async () => {
    const image = await build(["-"], `FROM scratch\nCOPY --from=${engineImage()} /opt/bento /opt/bento\nWORKDIR /app`);
    expect(await docker(["run", "--rm", image, "/opt/bento/bin/bento", "save"])).toMatch(/^Saved cp-1/);
  });

  test("a build copies a checkpoint's files and agent sessions as the docs say", async () => {
    const [remote, sessions] = [newRemote(), "/root/.claude/projects/-workspace"];
    await inNewContainer(remote, `echo rules > CLAUDE.md; mkdir -p ${sessions}; echo {} > ${sessions}/one.jsonl`);
    const dockerfile = `FROM ${busyboxImage()}
      COPY --from=${remote}:latest / /workspace/
      COPY --from=${remote}:latest /__external__/~/.claude/projects/__BENTO_WORKSPACE__/ ${sessions}/`;
    const image = await build(["-"], dockerfile);
    expect(await docker(["run", "--rm", image, "cat", "/workspace/CLAUDE.md", `${sessions}/one.jsonl`])).toBe(
      "rules\n{}",
    );
  });

  test.each([busyboxImage, debianImage])("the sandbox image works on %o", async (base) => {
    const bases = ["--build-arg", `ENGINE_IMAGE=${engineImage()}`, "--build-arg", `BASE_IMAGE=${base()}`];
    const image = await build([...bases, join(repoRoot, "images/sandbox")]);
    const run = ["run", "--rm", "-i", "--env", "BENTO_PLAINHTTP=1", "--env", `BENTO_REMOTE=${newRemote()}`, image];
    await docker(run, { input: "id -un > who; bento save --tag mine" });
    expect(await docker([...run, "cat", "who"])).toBe("agent");
  });
});
