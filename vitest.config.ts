import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Generous, because these only catch hangs: tests start real processes and containers on busy machines.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most of the long tests wait for a daemon or a kubelet.
    maxWorkers: availableParallelism() + 1,
  },
});
