import { envOf, type Operation } from "../../core/operation.ts";
import { reachOf, unreachableRegistry } from "../cloud/reachability.ts";
import type { Provider } from "../provider.ts";
import { connectionFrom, isHosted } from "./connection.ts";
import { createSandbox } from "./create.ts";
import { findSdkSandbox, listSdkSandboxes } from "./lookup.ts";
import { e2bSandbox, infoOf } from "./sandbox.ts";

export function connectE2b(connecting: Operation): Provider {
  const connection = connectionFrom(envOf(connecting));
  return {
    async check(operation) {
      const sandboxes = await listSdkSandboxes(connection, undefined, operation);
      return `E2B at ${connection.apiUrl}, sandboxes: ${sandboxes.length}`;
    },
    async checkRegistry(host) {
      const reach = await reachOf(host);
      if (reach === "the internet" || (reach === "a private network" && !isHosted(connection))) return;
      const hint = "Use a registry on the internet, or none: bento then relays the workspace itself.";
      throw unreachableRegistry("An E2B sandbox", host, reach, hint);
    },
    async find(name, operation) {
      const found = await findSdkSandbox(connection, name, operation);
      return found && e2bSandbox(connection, found);
    },
    list: async (operation) => (await listSdkSandboxes(connection, undefined, operation)).map(infoOf),
    create: (spec, operation) => createSandbox(connection, spec, operation),
  };
}
