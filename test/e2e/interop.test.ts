import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, runTool, services, uniqueName } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

describeWith(["registry", "docker", "skopeo", "umoci"], "other tools read what we push", () => {
  const image = `${services.registry}/${uniqueName("interop")}`;
  const skopeo = (...args: string[]) => runTool("skopeo", ["--insecure-policy", "copy", "--quiet", ...args]);
  const contents = (dir: string) => snapshot(dir, { mtimes: false });
  let machine: ReturnType<typeof scratch>;
  let cwd: string;

  beforeAll(async () => {
    machine = scratch({ keep: true });
    cwd = writeTree(machine.dir("app"), {
      "package.json": "{}",
      "src/naïve.ts": "one",
      "src/run.sh": { content: "#!/bin/sh", mode: 0o755 },
      "src/link": { link: "run.sh" },
      [`deep/${"long-name-".repeat(20)}`]: "long",
      private: { dir: true, mode: 0o700 },
      "node_modules/a/large.bin": randomBytes(9_000_000),
      "node_modules/a/index.js": "a",
      "deleted.txt": "",
    });
    await machine.json(["save"], { cwd });
    // As a reinstall does, which adds the layer of times.
    await runTool("touch", ["-d", "2020-01-01", "node_modules/a/large.bin", "node_modules/a/index.js"], { cwd });
    await runTool("rm", [join(cwd, "deleted.txt")]);
    expect((await machine.json(["save"], { cwd: writeTree(cwd, { "src/naïve.ts": "two" }) })).shards).toBeGreaterThan(
      1,
    );
    await machine.json(["attach", "latest", "package.json", "--type", "application/json"], { cwd });
    for (const remote of [image, `file://${machine.root}/ours`]) await machine.json(["push", remote], { cwd });
  });
  afterAll(() => machine.remove());

  test("skopeo copies from the registry and from a layout, and we open its copies", async () => {
    await skopeo("--src-tls-verify=false", `docker://${image}:latest`, `oci:${machine.root}/theirs:latest`);
    await skopeo("--dest-tls-verify=false", `oci:${machine.root}/ours:latest`, `docker://${image}-copy:latest`);
    for (const reference of [`file://${machine.root}/theirs`, `${image}-copy`]) {
      const other = scratch();
      await other.json(["open", reference, "copy"]);
      expect(snapshot(join(other.root, "copy"))).toEqual(snapshot(cwd));
    }
  });

  test("umoci unpacks it", async () => {
    await runTool("umoci", ["raw", "unpack", "--image", `${machine.root}/ours:latest`, join(machine.root, "unpacked")]);
    expect(contents(join(machine.root, "unpacked"))).toEqual(contents(cwd));
  });

  test.each([
    ["the classic builder", "0"],
    ["BuildKit", "1"],
  ])("%s copies from it", async (_, DOCKER_BUILDKIT) => {
    const name = uniqueName("built");
    const input = `FROM ${busyboxImage()}\nCOPY --from=${image}:latest / /workspace/\n`;
    await docker(["build", "--tag", name, "-"], { input, env: { DOCKER_BUILDKIT } });
    await docker(["create", "--name", name, name]);
    await docker(["cp", `${name}:/workspace`, join(machine.root, name)]);
    await docker(["rm", name]);
    await docker(["rmi", "--force", name, `${image}:latest`]).catch(() => {});
    expect(contents(join(machine.root, name))).toEqual(contents(cwd));
  });
});
