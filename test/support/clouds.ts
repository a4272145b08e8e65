// Stand-ins for E2B and Fly. No account is available to the tests, so the real SDKs talk to these servers.
import Docker from "dockerode";
import { afterAll, beforeAll } from "vitest";
import { loadEngine } from "../../controller/engine/load.ts";
import type { Env } from "../../core/operation.ts";
import { MANAGED_LABEL, type SandboxSpec } from "../../providers/provider.ts";
import { type E2bStandIn, startE2b } from "./clouds/e2b.ts";
import { type FlyStandIn, startFly } from "./clouds/fly.ts";
import { e2bTemplateImage } from "./clouds/images.ts";
import { services, uniqueName } from "./services.ts";

export { runIn } from "./clouds/containers.ts";
export { refuse } from "./clouds/http.ts";
export { e2bTemplateImage, flyImage } from "./clouds/images.ts";
export type { E2bStandIn, FlyStandIn };

export function dockerClient(): Docker {
  return new Docker({ socketPath: services.dockerSocket });
}

/** A stand-in for the enclosing suite, at whose end every body that it saw is checked against the API's schema. */
function forSuite<T extends E2bStandIn | FlyStandIn>(start: () => Promise<T>): T {
  const standIn = {} as T;
  beforeAll(async () => void Object.assign(standIn, await start()));
  afterAll(async () => {
    await standIn.close();
    await standIn.bodies.check();
  });
  return standIn;
}

export function useE2b(templates: () => Record<string, string> = () => ({})): E2bStandIn {
  return forSuite(() => startE2b(dockerClient(), { base: e2bTemplateImage(), ...templates() }));
}

/** `rate` raises Fly's limit of one request a second, for both sides, so that a suite does not mostly wait. */
export function useFly(rate = 20): FlyStandIn {
  return forSuite(async () => {
    const fly = await startFly(dockerClient());
    fly.limits.requestsPerSecond = rate;
    if (rate !== 1) fly.env.BENTO_FLY_RATE = String(rate);
    return fly;
  });
}

export function specFor(env: Env, overrides: Partial<SandboxSpec> = {}): SandboxSpec {
  return {
    name: uniqueName("box"),
    labels: { [MANAGED_LABEL]: "true" },
    options: {},
    launch: { env: {}, sidecarEnv: {} },
    engine: (architecture) => loadEngine(architecture, { env }),
    ...overrides,
  };
}
