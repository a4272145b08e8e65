// Only a sandbox can capture system changes, so that step is stood in for here, and so is the old pod of a rollout.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { open } from "../../core/checkpoint/open/open.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import { BentoError } from "../../core/errors.ts";
import { captureSystem } from "../../core/system/capture.ts";
import { writeSystemRecord } from "../../core/system/record.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { Checkpointer } from "../../sidecar/checkpointer.ts";
import { Predecessor } from "../../sidecar/remote/predecessor.ts";
import { peer } from "../support/peer.ts";
import { scratch } from "../support/scratch.ts";

vi.mock("../../core/system/capture.ts");
afterEach(() => vi.restoreAllMocks());

async function sidecar(sealed = []) {
  const { store, env, remote, ...machine } = peer(`file://${scratch().dir("remote")}`);
  const dir = machine.dir("app");
  writeFileSync(join(dir, "file"), "work");
  const { digest: first } = await save({ dir, env });
  const capture = () =>
    writeSystemRecord(store, {
      ...{ version: 1, architecture: "amd64", user: { uid: 0, gid: 0, home: "root" }, workspace: "workspace" },
      ...{ folders: [], shards: [], owners: [], capabilities: [], packages: [], sealed },
    });
  vi.mocked(captureSystem).mockImplementation(capture);
  const log = { debug() {}, info() {}, warn: vi.fn(), error() {}, fatal() {} };
  const checkpointer = new Checkpointer(loadWorkspace(dir, { env }), { remote }, env, log);
  checkpointer.carrySystem(() => ({}));

  async function expectPushedAtTheEnd(predecessor) {
    checkpointer.start({ unpushed: [], predecessor }, 60_000);
    checkpointer.beginStopping();
    await checkpointer.finish(Date.now() + 100_000, new AbortController().signal);
    expect((await peer(remote).fetch()).label.system).toEqual(await capture());
  }
  return { dir, env, log, first, expectPushedAtTheEnd };
}

test("system changes are in the last checkpoint when the disk was full at first", async () => {
  const { expectPushedAtTheEnd } = await sidecar();
  const full = new BentoError("DISK_FULL", "The disk is full");
  vi.mocked(captureSystem).mockRejectedValueOnce(full).mockRejectedValueOnce(full);
  await expectPushedAtTheEnd();
});

test("and when an old pod's work is brought in at the end", async () => {
  const { dir, env, first, expectPushedAtTheEnd } = await sidecar();
  vi.spyOn(Predecessor.prototype, "lateCheckpoint").mockResolvedValueOnce(first);
  vi.spyOn(Predecessor.prototype, "follow").mockImplementation(async () => !!(await open({ dir, env, ref: first })));
  await expectPushedAtTheEnd({ id: "old", origin: "old:/workspace", since: 0 });
});

test("a sidecar without a key warns that a replacement cannot have them", async () => {
  const { log, expectPushedAtTheEnd } = await sidecar([{ path: "etc/shadow", kind: "file", id: "0".repeat(32) }]);
  await expectPushedAtTheEnd();
  expect(log.warn.mock.calls.filter(([, message]) => message.includes("will refuse to start"))).toHaveLength(1);
});
