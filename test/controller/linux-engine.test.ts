// Compiling for real needs npm's registry: `npm run test:install` does that.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { linuxEngine, platformName } from "../../controller/engine/linux.ts";
import { repoRoot, scratch } from "../support/scratch.ts";
import { writeTree } from "../support/tree.ts";

const foreign = process.arch === "arm64" ? "x64" : "arm64";

function withNpm(script?: string) {
  const machine = scratch();
  const bin = writeTree(machine.dir("bin"), script ? { npm: { content: `#!/bin/sh\n${script}`, mode: 0o755 } } : {});
  return { env: { HOME: machine.home, PATH: bin }, cache: join(machine.home, ".local/share/bento/engines") };
}

test.each([
  [undefined, "NETWORK", /npm is not on the PATH/],
  [
    'echo "npm error 403 for $2" >&2; exit 1',
    "NETWORK",
    /Cannot fetch @oven\/bun-linux-\w+@[\d.]+: npm error 403 for @oven.*@\d/,
  ],
  ["echo other > bun.tgz", "CORRUPT", /is not the one that bento .* was built with/],
])("with npm as `%s`, the cause is named and nothing is cached", async (script, code, message) => {
  const { env, cache } = withNpm(script);
  await expect(linuxEngine(foreign, { env })).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  expect(readdirSync(cache)).toEqual(["lock"]);
});

test("needs no npm for an engine that it has", async () => {
  const { env, cache } = withNpm();
  expect(await linuxEngine(process.arch, { env })).toBe(join(repoRoot, "dist/bento"));
  expect(existsSync(cache)).toBe(false);
  const { id } = JSON.parse(readFileSync(join(repoRoot, "dist/build.json"), "utf8"));
  writeTree(cache, { [`bento-linux-${foreign}@${id}`]: "", [`bento-linux-${foreign}-musl@older`]: "" });
  expect(await linuxEngine(foreign, { env })).toBe(join(cache, `bento-linux-${foreign}@${id}`));
  await expect(linuxEngine(foreign, { env, musl: true })).rejects.toThrow("npm");
});

test("the build pins Bun for every host and sandbox", () => {
  const { bun } = JSON.parse(readFileSync(join(repoRoot, "dist/build.json"), "utf8"));
  for (const architecture of ["x64", "arm64"]) {
    for (const system of [{ os: "linux" }, { os: "linux", musl: true }, { os: "darwin" }, { os: "win32" }]) {
      const name = platformName({ ...system, architecture }).replace("arm64", "aarch64");
      expect(bun[`@oven/bun-${name}`].integrity).toMatch(/^sha512-/);
    }
  }
});
