// The suite that the stand-ins pass, for real accounts. It creates sandboxes, which cost money, so it runs only when
// BENTO_TEST_REAL names a settings file, and takes credentials from that file alone: see docs/providers/testing.md.
import { readFileSync } from "node:fs";
import { afterAll, describe, expect, test } from "vitest";
import * as z from "zod/mini";
import { loadEngine } from "../../controller/engine/load.ts";
import { parseProviderAddress, schemeOf } from "../../providers/address.ts";
import { conformanceSuite } from "../../providers/conformance.ts";
import { findProvider } from "../../providers/index.ts";
import { everyPair, tour, traveller } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { uniqueName } from "../support/services.ts";

const strings = z.record(z.string(), z.string());
const settingsSchema = z.strictObject({
  env: strings,
  via: z.string(),
  providers: z.array(
    z.strictObject({ address: z.string(), image: z.optional(z.string()), options: z.optional(strings) }),
  ),
});

const settingsFile = process.env.BENTO_TEST_REAL;

if (settingsFile) defineSuite(settingsSchema.parse(JSON.parse(readFileSync(settingsFile, "utf8"))));
else test.skip("real services, which need BENTO_TEST_REAL");

function defineSuite({ env: credentials, via, providers }: z.infer<typeof settingsSchema>): void {
  const machine = scratch({ keep: true, env: credentials });
  const { env } = machine;
  const name = uniqueName("bento-test");
  const stops = providers.map(({ address, image, options = {} }) => ({
    prefix: address.endsWith("/") ? address : `${address}/`,
    flags: [
      "--share-login",
      ...(image ? ["--image", image] : []),
      ...Object.entries(options).flatMap(([key, value]) => ["--option", `${key}=${value}`]),
    ],
  }));

  async function removeSandboxes(): Promise<void> {
    for (const { address } of providers) {
      const { sandboxes } = await machine.json(["sandbox", "ls", address]);
      const ours = sandboxes.map((sandbox) => sandbox.address).filter((found) => found.includes(name));
      if (ours.length > 0) await machine.json(["sandbox", "rm", ...ours]);
    }
  }

  describe("real services", { timeout: 30 * 60_000 }, () => {
    afterAll(() => removeSandboxes().finally(machine.remove), 10 * 60_000);

    describe.for(providers)("$address conforms:", ({ address, image, options }) => {
      const suite = conformanceSuite(async () => {
        const definition = await findProvider(schemeOf(address), { env });
        const { scope } = parseProviderAddress(address, definition, machine.root);
        return { definition, scope, image, options, env, engine: (architecture) => loadEngine(architecture, { env }) };
      });
      for (const check of suite.checks) test(check.name, check.run);
      afterAll(suite.cleanUp);
    });

    test("a workload that keeps writing goes through all of them", () =>
      tour(machine, stops, name, `${via}/${name}-tour`));

    describe("a small workspace moves", () => {
      const { hop } = traveller(name, `${via}/${name}-pairs`);
      const directory = { prefix: `${machine.root}/`, flags: [] };
      const label = (stop): string => (stop === directory ? "a directory" : stop.prefix);
      for (const [from, to] of everyPair([directory, ...stops])) {
        test(`from ${label(from)} to ${label(to)}`, () => hop(machine, from, to));
      }
    });

    test("nothing is left", async () => {
      await removeSandboxes();
      for (const { address } of providers) {
        expect(JSON.stringify(await machine.json(["sandbox", "ls", address, "--all"]))).not.toContain(name);
      }
    });
  });
}
