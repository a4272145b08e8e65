import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { migrate } from "../../controller/migration/migrate.ts";
import { flyImage, useE2b, useFly } from "../support/clouds.ts";
import { type Cluster, useCluster } from "../support/cluster.ts";
import { engineImage } from "../support/engine-image.ts";
import { everyPair, type Machine, type Stop, smallWorkspace, tour, traveller, WRITER } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services, uniqueName } from "../support/services.ts";

const KINDS = ["directory", "docker", "k8s", "e2b", "fly"] as const;
const TIMEOUT = 600_000;

describeWith(["kubernetes"], "all five providers", () => {
  const e2b = useE2b();
  const fly = useFly();
  const name = uniqueName("five");
  const repository = (purpose: string): string => `${services.containerRegistry}/${name}/${purpose}`;
  let cluster: Cluster;
  let machine: Machine;
  /** The same machine, running the npm package. */
  let withNode: Machine;
  let stops: Record<(typeof KINDS)[number], Stop>;

  beforeAll(async () => {
    cluster = await useCluster({ keep: true });
    machine = scratch({ keep: true, env: { ...services.env, ...cluster.env, ...e2b.env, ...fly.env } });
    withNode = scratch({ keep: true, env: machine.env, build: "node" });
    // The node keeps this, which is cheaper than an upload into each pod.
    const engine = await cluster.image(engineImage());
    stops = {
      directory: { prefix: `${machine.root}/`, flags: [] },
      docker: { prefix: "docker://", flags: ["--image", busyboxImage()] },
      k8s: { prefix: cluster.address(), flags: ["--image", busyboxImage(), "-o", `engine-image=${engine}`] },
      e2b: { prefix: "e2b://", flags: [] },
      fly: { prefix: `fly://${fly.app}/`, flags: ["--image", flyImage()] },
    };
  }, TIMEOUT);

  afterAll(async () => {
    await cluster.close();
    const containers = await docker(["ps", "--all", "--quiet", "--filter", `name=${name}`]);
    if (containers) await docker(["rm", "--force", ...containers.split("\n")]);
    machine.remove();
    withNode.remove();
  });

  test(
    "a workload that keeps writing goes through Docker, Kubernetes, E2B and Fly and back",
    { timeout: TIMEOUT },
    () => tour(machine, [stops.docker, stops.k8s, stops.e2b, stops.fly], `${name}-tour`, repository("tour")),
  );

  describe("a small workspace moves", () => {
    const { hop, reports } = traveller(name, repository("pairs"));
    const pairs = everyPair([...KINDS]);
    for (const [index, [from, to]] of pairs.entries()) {
      test(`from ${from} to ${to}`, { timeout: TIMEOUT }, () =>
        hop(index % 3 === 1 ? withNode : machine, stops[from], stops[to]),
      );
    }
    test("and bento has reported a migration for each of the 25 pairs", () => {
      const kindOf = (address: string) => /^(\w+):/.exec(address)?.[1] ?? "directory";
      const moved = reports.map(({ source, target }) => `${kindOf(source)} to ${kindOf(target)}`);
      expect(moved.sort()).toEqual(KINDS.flatMap((from) => KINDS.map((to) => `${from} to ${to}`)).sort());
    });
  });

  test("a pause takes at most 8 remote calls, however large the last change", { timeout: TIMEOUT }, async () => {
    const proxy = await cluster.proxy();
    // Too much to travel inside a reply, so the relay has to move a file during the pause.
    const churn = ["sh", "-c", `while :; do head -c 600000 /dev/urandom > blob; sleep 0.2; done & ${WRITER[2]}`];
    const env = { ...machine.env, ...proxy.env };
    let source = "e2b://calls-1";
    await migrate({ source: smallWorkspace(machine.dir("calls")), target: source, command: churn, env });

    for (const { target, ...options } of [
      { target: "e2b://calls-2" },
      { target: `${stops.k8s.prefix}calls`, image: busyboxImage() },
      { target: `${stops.fly.prefix}calls`, image: flyImage(), via: repository("calls") },
    ]) {
      let began = Number.NaN;
      const onProgress = ({ phase }): void => {
        if (phase === "send the last change") began = Date.now();
      };
      const { pauseMs } = await migrate({ source, target, ...options, env, onProgress });
      const during = [...e2b.calls, ...fly.calls, ...proxy.calls].filter(
        ({ at }) => at >= began && at < began + pauseMs,
      );
      const routes = `${source} to ${target}: ${during.map(({ route }) => route.slice(0, 60)).join(", ")}`;
      expect(during.length, routes).toBeGreaterThan(0);
      expect(during.length, routes).toBeLessThanOrEqual(8);
      source = target;
    }
  });
});
