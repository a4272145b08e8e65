import { expect, test } from "vitest";
import { flyImage, useE2b, useFly } from "../support/clouds.ts";
import { fingerprintAt, smallWorkspace } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, services, uniqueName } from "../support/services.ts";

describeWith(["docker", "registry"], "a fleet under the clouds' own rate limits", () => {
  const e2b = useE2b();
  const fly = useFly(1);

  test("starts on E2B from one checkpoint, and drains to Fly", { timeout: 600_000 }, async () => {
    const machine = scratch({ env: { ...services.env, ...e2b.env, ...fly.env } });
    const cwd = smallWorkspace(machine.dir("app"));
    const via = `${services.containerRegistry}/${uniqueName("fleet")}`;
    await machine.json(["save"], { cwd });
    await machine.json(["open", "latest", "e2b://a", "e2b://b"], { cwd });

    const from = fly.calls.length;
    await machine.json(["drain", "e2b://", "--to", "fly://agents", "--via", via, "--image", flyImage()]);
    expect(fly.calls.slice(from).filter(({ status }) => status === 429)).toEqual([]);
    for (const name of ["a", "b"]) {
      expect(await fingerprintAt(machine, `fly://agents/${name}`)).toBe(await fingerprintAt(machine, cwd));
    }
    // The engine and the boot records share the repository, and are not checkpoints.
    await machine.json(["pull", via], { cwd });
  });
});
