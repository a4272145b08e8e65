import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { findEndpoint } from "../../../providers/docker/client.ts";
import { docker } from "../../../providers/docker/index.ts";
import { scratch } from "../../support/scratch.ts";
import { writeTree } from "../../support/tree.ts";

test("finds the engine as Docker's own client does", () => {
  const { home: HOME } = scratch();
  expect(findEndpoint({ HOME }, "linux").host).toBe("unix:///var/run/docker.sock");
  expect(findEndpoint({ HOME }, "win32").host).toBe("npipe:////./pipe/docker_engine");

  const id = createHash("sha256").update("colima").digest("hex");
  writeTree(HOME, {
    ".docker/config.json": '{"currentContext":"colima"}',
    [`.docker/contexts/meta/${id}/meta.json`]: '{"Endpoints":{"docker":{"Host":"unix:///vm.sock"}}}',
  });
  expect(findEndpoint({ HOME }).host).toBe("unix:///vm.sock");
  expect(findEndpoint({ HOME, DOCKER_HOST: "tcp://build:2376", DOCKER_TLS_VERIFY: "1" })).toEqual({
    host: "tcp://build:2376",
    certificates: `${HOME}/.docker`,
  });
  expect(() => findEndpoint({ HOME, DOCKER_CONTEXT: "gone" })).toThrow('context "gone" does not exist');
});

test("names the socket of an engine that is down", async () => {
  const { env } = scratch();
  const provider = await docker.connect(undefined, { env });
  await expect(provider.find("one", { env })).rejects.toMatchObject({
    code: "PROVIDER",
    message: expect.stringContaining(`Cannot reach the Docker daemon at ${env.DOCKER_HOST}`),
  });
});

test("refuses a DOCKER_HOST that is no address", async () => {
  const env = { ...scratch().env, DOCKER_HOST: "ftp://" };
  await expect(docker.connect(undefined, { env })).rejects.toMatchObject({ code: "CONFIG" });
});
