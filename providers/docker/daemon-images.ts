import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { BentoError } from "../../core/errors.ts";
import type { Daemon } from "../../core/image/build.ts";
import type { Env } from "../../core/operation.ts";
import { connectDocker, ignoreStatus } from "./client.ts";

export async function connectDaemon(env: Env): Promise<Daemon> {
  const docker = await connectDocker(env);
  return {
    export: (name) =>
      docker.call(`export image ${name}`, async () => {
        const image = docker.api.getImage(name);
        return (await image.inspect().catch(ignoreStatus(404)))
          ? Readable.from(await image.get(), { objectMode: false })
          : undefined;
      }),
    load: (archive) =>
      docker.call("load the image", async () => {
        // The daemon answers 200 first, and reports a failure in the body.
        const error = /"error":\s*"(.*?)"\s*\}/.exec(await text(await docker.api.loadImage(archive)))?.[1];
        if (error) throw new BentoError("PROVIDER", `Docker did not load the image: ${error}`);
      }),
  };
}
