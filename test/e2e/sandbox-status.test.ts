import { expect, test } from "vitest";
import { summarizeWorkload } from "../../controller/fleet/workload-summary.ts";
import { agents } from "../support/agents.ts";
import { containerName, inside } from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, services } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

test.each([
  [["/opt/bin/claude", "--continue"], "claude-code"],
  [["sh", "-c", "cd app && codex resume --last"], "codex"],
  [["grep", "claude"], undefined],
])("the workload %j runs the agent %s", (command, agent) => {
  expect(summarizeWorkload({ command })).toEqual({ command, state: "stopped", agent });
});

describeWith(["docker"], "a sandbox", () => {
  test("shows its workload, agent, checkpoints and sessions", async () => {
    const { home, dir, bento, json } = scratch({ env: services.env });
    const claude = { content: "#!/bin/sh\nuntil [ -e /tmp/end ]; do sleep 0.2; done\nexit 3\n", mode: 0o755 };
    const app = writeTree(dir("app"), { claude });
    agents["claude-code"].say(home, app, "abc", "the word is pelican");
    const name = containerName("status");
    const address = `docker://${name}`;
    const there = ["--sandbox", address];
    await json(["migrate", app, address, "--image", busyboxImage(), "--", "/workspace/claude"]);
    const row = async () => (await bento(["sandbox", "ls"])).stdout.split("\n").find((line) => line.includes(name));
    expect(await row()).toMatch(/running +running +claude-code +\d.* ago +- /);
    expect((await bento(["status", ...there])).stdout).toMatch(/Workload:? +running: \S+claude\nAgent:? +claude-code/);

    await inside(name, "touch /tmp/end");
    await expect.poll(row, { timeout: 60_000 }).toMatch(/running +exited 3 +claude-code/);
    expect((await json(["status", ...there])).workload).toMatchObject({ state: "exited", exitCode: 3 });

    expect((await json(["list", "-n", "1", ...there])).checkpoints).toHaveLength(1);
    expect(await json(["sessions", "--agent", "claude-code", ...there])).toMatchObject([{ sessionId: "abc" }]);
    expect(await json(["sessions", "handoff", "abc", "--to", "codex", ...there])).toMatchObject({ agent: "codex" });
    expect((await bento(["sessions", "inspect", "abc", "--text", ...there])).stdout).toContain("pelican");
    expect((await bento(["sessions", "inspect", "zzz", ...there])).code).toBe(3);
  });
});
