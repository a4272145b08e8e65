import { afterAll, describe, expect, test } from "vitest";
import { loadEngine } from "../../controller/engine/load.ts";
import { type ConformanceOptions, conformanceSuite } from "../../providers/conformance.ts";
import { docker } from "../../providers/docker/index.ts";
import { local } from "../../providers/local/index.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, services } from "../support/services.ts";

function suiteFor(options: (machine: ReturnType<typeof scratch>) => Omit<ConformanceOptions, "engine">) {
  let machine: ReturnType<typeof scratch> | undefined;
  const suite = conformanceSuite(() => {
    machine = scratch({ keep: true, env: services.env });
    const { env } = machine;
    return { ...options(machine), env, engine: (architecture) => loadEngine(architecture, { env }) };
  });
  afterAll(async () => {
    await suite.cleanUp();
    machine?.remove();
  });
  return suite.checks;
}

describe("the local provider", () => {
  for (const { name, run } of suiteFor(({ root }) => ({ definition: local, scope: root }))) test(name, run);
});

describeWith(["docker"], "the Docker provider", () => {
  for (const { name, run } of suiteFor(() => ({ definition: docker, image: busyboxImage() }))) test(name, run);
});

describe("a provider that runs its commands through a shell", () => {
  const careless = {
    ...local,
    async connect(scope, connection) {
      const provider = await local.connect(scope, connection);
      return {
        ...provider,
        async create(spec, operation) {
          const sandbox = await provider.create(spec, operation);
          return { ...sandbox, exec: (command, options) => sandbox.exec(["sh", "-c", command.join(" ")], options) };
        },
      };
    },
  };
  const checks = suiteFor(({ root }) => ({ definition: careless, scope: root }));

  test("fails the suite", async () => {
    const check = checks.find(({ name }) => name === "keeps output, errors and exit code apart");
    await expect(check?.run()).rejects.toMatchObject({ code: "ERR_ASSERTION" });
  });
});
