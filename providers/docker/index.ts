import { envOf } from "../../core/operation.ts";
import type { ProviderDefinition } from "../provider.ts";
import { connectDocker } from "./client.ts";
import { CREATE_OPTIONS, createContainer } from "./create.ts";
import { removeUnusedEngines } from "./engine-volume.ts";
import { describe, findContainer, runningContainer } from "./sandbox.ts";

/** Containers of a Docker daemon, or of anything that speaks its API. */
export const docker: ProviderDefinition = {
  scheme: "docker",
  options: CREATE_OPTIONS,
  capabilities: { relay: true, isolated: true, ociImages: true },
  async connect(_scope, connection) {
    const client = await connectDocker(envOf(connection));
    return {
      async check() {
        const { Version } = await client.call("ask for Docker's version", () => client.api.version());
        return `Docker ${Version} at ${client.host}`;
      },
      find: (name) => findContainer(client, name),
      async list() {
        const containers = await client.call("list containers", () => client.api.listContainers({ all: true }));
        return containers.map(({ Id, Names, State, Image, Labels }) => describe(Names[0] ?? Id, State, Image, Labels));
      },
      async create(spec, operation) {
        const id = await createContainer(client, spec, operation);
        return runningContainer(client, id, spec.name).catch(async (error) => {
          await client.api.getContainer(id).remove({ force: true, v: true });
          await removeUnusedEngines(client);
          throw error;
        });
      },
    };
  },
};
