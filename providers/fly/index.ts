import type { ProviderDefinition } from "../provider.ts";

export const fly: ProviderDefinition = {
  scheme: "fly",
  scope: "APP",
  options: {
    region: "where the Machine runs, such as ams (default: FLY_REGION, or Fly's choice)",
    size: "a preset such as shared-cpu-2x (default; 6.25% of each CPU after a burst) or performance-4x",
    memory: "such as 512mb or 4gb (default: 1gb for each shared CPU, 2gb for each performance CPU)",
    volume: "keep the workspace and home on a new volume of this size, such as 10gb",
    "stop-timeout": "how long the last push may take when the Machine stops (default 2m, at most 5m)",
  },
  capabilities: { relay: false, isolated: true, ociImages: true },
  // Debian with git and curl. A Machine downloads its engine with curl, which the slim image lacks.
  defaultImage: "buildpack-deps:stable-scm",
  needsRemote(options, existing) {
    if (existing) return existing.ephemeral ? "" : undefined;
    return options.volume ? undefined : "Or keep the files on a volume, with --option volume=SIZE.";
  },
  async connect(app, operation) {
    const { connectFly } = await import("./provider.ts");
    return connectFly(app, operation);
  },
};
