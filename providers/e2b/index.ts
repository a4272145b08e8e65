import type { ProviderDefinition } from "../provider.ts";

export const DEFAULT_TEMPLATE = "base";

export const e2b: ProviderDefinition = {
  scheme: "e2b",
  options: {
    timeout: "how long the sandbox runs, such as 30m or 24h (default 1h)",
    "on-timeout": "what happens then: pause (default) or kill",
  },
  capabilities: { relay: true, isolated: true, ociImages: false },
  defaultImage: DEFAULT_TEMPLATE,
  needsRemote: (options, existing) =>
    !existing && options["on-timeout"] === "kill" ? "Or leave on-timeout=kill out." : undefined,
  async connect(_scope, operation) {
    const { connectE2b } = await import("./provider.ts");
    return connectE2b(operation);
  },
};
