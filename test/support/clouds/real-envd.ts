// With BENTO_TEST_ENVD, E2B's own daemon runs in each sandbox in place of envd.ts. See docs/providers/testing.md.
import { request as forward } from "node:http";
import { pipeline } from "node:stream";
import { expect } from "vitest";
import type { Guest } from "./envd.ts";
import { type Call, sendJson } from "./http.ts";

const PORT = 49983;
const PATH = "/usr/local/bin/envd";

export const realEnvd = process.env.BENTO_TEST_ENVD;

/** The part of a container's configuration that makes it run the daemon. */
export const realEnvdContainer = realEnvd && {
  Entrypoint: [PATH],
  Cmd: ["-isnotfc", "-no-cgroups"],
  HostConfig: { Init: true, Binds: [`${realEnvd}:${PATH}:ro`] },
};

async function addressOf({ container }: Guest): Promise<string> {
  return (await container.inspect()).NetworkSettings.Networks.bridge.IPAddress;
}

/** What E2B's orchestrator does after each boot. */
export async function initRealEnvd(guest: Guest, accessToken: string): Promise<void> {
  const url = `http://${await addressOf(guest)}:${PORT}/init`;
  const body = JSON.stringify({ accessToken, envVars: guest.env, defaultUser: "user" });
  await expect.poll(async () => (await fetch(url, { method: "POST", body })).status, { timeout: 60_000 }).toBe(204);
}

export async function proxyToRealEnvd(guest: Guest, { request, response }: Call): Promise<void> {
  const { method, url: path, headers } = request;
  const onward = forward({ host: await addressOf(guest), port: PORT, method, path, headers }, (reply) => {
    response.writeHead(reply.statusCode, reply.headers).flushHeaders();
    pipeline(reply, response, () => {});
  });
  onward.on("error", () => (response.headersSent ? response.destroy() : sendJson(response, 502, { code: 502 })));
  request.pipe(onward);
  await new Promise((resolve) => response.on("close", resolve));
  onward.destroy();
}
