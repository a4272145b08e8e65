import { expect, test } from "vitest";
import { flyImage, useE2b, useFly } from "../support/clouds.ts";
import { shellAt, smallWorkspace } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, services, uniqueName } from "../support/services.ts";

describeWith(["docker", "registry"], "system changes on the stand-ins", () => {
  const e2b = useE2b();
  const fly = useFly();

  test("on E2B, the user's move to the next sandbox, and root's are named", async () => {
    const machine = scratch({ env: { ...services.env, ...e2b.env } });
    const [one, two] = ["one", "two"].map((name) => `e2b://${uniqueName(name)}`);
    await machine.json(["migrate", smallWorkspace(machine.dir("app")), one, "--system", "--", "sleep", "1000"]);
    await shellAt(machine, one, "mkdir ~/bin; echo mine > ~/bin/tool; sudo sh -c 'echo root > /etc/made'");
    const moved = await machine.bento(["migrate", one, two]);
    expect(moved).toMatchObject({ code: 0, stderr: expect.stringContaining("lack /etc/made") });
    expect(await shellAt(machine, two, "cat ~/bin/tool")).toBe("mine\n");
  });

  test("on Fly, they move to the next Machine, and come back after a restart has wiped its root", async () => {
    const machine = scratch({ env: { ...services.env, ...fly.env } });
    const [one, two] = ["one", "two"].map((name) => `fly://${fly.app}/${uniqueName(name)}`);
    const via = ["--via", `${services.containerRegistry}/${uniqueName("system")}`];
    const app = smallWorkspace(machine.dir("app"));
    await machine.json(["migrate", app, one, "--image", flyImage(), ...via, "--system", "--", "sleep", "1000"]);
    await shellAt(machine, one, "echo root > /etc/made; chown 70:71 /etc/made; rm /usr/bin/tac");
    await machine.json(["migrate", one, two, ...via]);
    const state = () => shellAt(machine, two, "cat /etc/made; stat -c %u:%g /etc/made; [ ! -e /usr/bin/tac ]");
    expect(await state()).toBe("root\n70:71\n");
    const second = fly.named(two.split("/").at(-1));
    await fly.stop(second);
    await fly.start(second);
    await expect.poll(state, { timeout: 60_000, interval: 500 }).toBe("root\n70:71\n");
  });
});
