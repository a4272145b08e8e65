// A sandbox that replaces another is given its launch, and must not run a workload that has finished.
import { expect, test } from "vitest";
import { flyImage, runIn, useFly } from "../support/clouds.ts";
import { PATIENTLY } from "../support/cluster.ts";
import { newRemote, setUp } from "../support/kubernetes/sandboxes.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, services } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

const ONCE = ["--settle", "60", "--", "sh", "-c", "echo ran >> runs"];
const STATUS = "/opt/bento/bin/bento workload status --json --dir /workspace";

async function expectNoted(remote: string): Promise<void> {
  const tags = () => fetch(`http://${remote.replace("/", "/v2/")}/tags/list`).then((response) => response.text());
  await expect.poll(tags, PATIENTLY).toContain("bento-finished");
}

async function expectRanOnce(sh: (script: string) => Promise<string>): Promise<void> {
  const status = () => sh(STATUS).then(JSON.parse);
  await expect.poll(status, PATIENTLY).toMatchObject({ sidecar: { state: "watching" }, exitCode: 0 });
  expect((await status()).sidecar.workload).toBeUndefined();
  expect((await sh("cat /workspace/runs")).trim()).toBe("ran");
}

describeWith(["kubernetes"], "a workload that has finished", () => {
  const fly = useFly();

  test("is not run by the pod that replaces an evicted one", { timeout: 600_000 }, async () => {
    const { cluster, app, at, fromImages, migrate } = await setUp();
    const remote = newRemote();
    await migrate(app, at("one"), ...fromImages, "--via", remote, "-o", "kind=statefulset", ...ONCE);
    await expectNoted(remote);
    await cluster.evict("one-0");
    await expectRanOnce((script) => cluster.sh("one-0", script));
  });

  test("is not run by a Fly Machine whose files were reset", { timeout: 600_000 }, async () => {
    const { dir, json } = scratch({ env: { ...services.env, ...fly.env } });
    const [app, remote] = [writeTree(dir("app"), { notes: "" }), newRemote()];
    await json([
      "migrate",
      app,
      `fly://${fly.app}/one`,
      "--image",
      flyImage(),
      "--via",
      remote,
      "--share-login",
      ...ONCE,
    ]);
    await expectNoted(remote);
    await fly.stop(fly.named("one"));
    await fly.start(fly.named("one"));
    await expectRanOnce(async (script) => (await runIn(fly.named("one").container, ["sh", "-c", script])).stdout);
  });
});
