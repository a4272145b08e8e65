import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { containerName, expectContinues, expectWriting, inside, WRITER } from "../support/containers.ts";
import { releasedBinary } from "../support/release.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, services } from "../support/services.ts";

describeWith(["docker"], "a sandbox that the release created", () => {
  test("migrates away and back with its sidecar running, through an engine of today's build", async () => {
    const { dir, env, json } = scratch({ env: services.env });
    const [old, next] = [containerName("old"), containerName("next")];
    writeFileSync(join(dir("app"), ".env"), "PASSWORD=correct-horse\n");
    const args = ["migrate", dir("app"), `docker://${old}`, "--image", busyboxImage(), "--", ...WRITER];
    await promisify(execFile)(releasedBinary(), args, { env });
    await expectWriting(old);

    const moved = await json(["migrate", `docker://${old}`, `docker://${next}`]);
    expect(moved).toMatchObject({ command: WRITER, sourceState: "released", withheld: [] });
    await expectWriting(next);
    expectContinues(await inside(next, "cat /workspace/log"), await inside(old, "cat /workspace/log"));
    expect(await inside(next, "cat /workspace/.env")).toBe("PASSWORD=correct-horse");
    const { build } = await json(["endpoint", "--build"]);
    expect(await inside(old, "ls /root/.cache/bento")).toBe(`engine-${build}`);

    await json(["migrate", `docker://${next}`, `docker://${old}`, "--settle", "0.2"]);
    await expectWriting(old);
    expectContinues(await inside(old, "cat /workspace/log"), await inside(next, "cat /workspace/log"));
  }, 300_000);
});
