import { BentoError } from "../../core/errors.ts";
import { canonicalHost, DOCKER_HUB } from "../../core/oci/reference.ts";
import { findCredentials, loginKey } from "../../core/oci/registry/credentials.ts";
import type { Operation } from "../../core/operation.ts";
import type { Architecture } from "../provider.ts";
import { type DockerClient, ignoreStatus } from "./client.ts";

const ARCHITECTURES: Readonly<Record<string, Architecture>> = { amd64: "x64", arm64: "arm64" };

/** Pulls the image if the Docker daemon lacks it. */
export async function ensureImage(
  docker: DockerClient,
  name: string,
  operation: Operation,
): Promise<{ architecture: Architecture; user: string }> {
  const inspect = () => docker.api.getImage(name).inspect();
  const image = await docker.call(`get image ${name}`, async () => {
    const present = await inspect().catch(ignoreStatus(404));
    if (present) return present;
    await pull(docker, name, operation);
    return inspect();
  });
  const architecture = ARCHITECTURES[image.Architecture];
  if (image.Os !== "linux" || !architecture) {
    throw new BentoError("USAGE", `Image ${name} is for ${image.Os}/${image.Architecture}`, {
      hint: "Sandboxes run Linux on amd64 or arm64. Choose another image with --image.",
    });
  }
  return { architecture, user: image.Config?.User ?? "" };
}

async function pull(docker: DockerClient, name: string, operation: Operation): Promise<void> {
  operation.onProgress?.({ phase: `pull ${name}` });
  const hint = "Choose another image with --image, or `docker pull` it first.";
  const authconfig = await loginFor(name, operation);
  const events = await docker
    .call(`pull image ${name}`, () => docker.api.pull(name, { authconfig, abortSignal: operation.signal }))
    .catch((cause: BentoError) => {
      throw new BentoError(cause.code, cause.message, { hint: cause.hint ?? hint, cause });
    });
  // A pull that fails midway still answers 200, and reports the failure as an event.
  const log = await new Promise<{ error?: string }[]>((resolve, reject) =>
    docker.api.modem.followProgress(events, (error, output) => (error ? reject(error) : resolve(output))),
  );
  const failure = log.find((event) => event.error)?.error;
  if (failure) throw new BentoError("PROVIDER", `Cannot pull image ${name}: ${failure}`, { hint });
}

/** The Docker daemon has no logins of its own: its client sends one with each pull. */
async function loginFor(image: string, operation: Operation): Promise<object> {
  const [first = "", ...rest] = image.split("/");
  const host = rest.length > 0 && /[.:]|^localhost$/.test(first) ? canonicalHost(first) : DOCKER_HUB;
  const { auth, ...tokens } = (await findCredentials(host, operation)) ?? {};
  const [, username, password] = /^([^:]*):(.*)$/s.exec(Buffer.from(auth ?? "", "base64").toString()) ?? [];
  return { serveraddress: loginKey(host), username, password, ...tokens };
}
