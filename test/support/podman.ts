import { existsSync, mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll } from "vitest";
import { removeTree } from "./scratch.ts";
import { startDaemon, stopDaemon, waitUntilReady } from "./services/processes.ts";
import { busyboxImage, docker, runTool } from "./services.ts";

/** A rootful Podman for the enclosing suite, with its own storage, no network, and the busybox image. */
export function usePodman() {
  const dir = mkdtempSync(join(tmpdir(), "bento-podman-"));
  const socket = join(dir, "sock");
  const env = { DOCKER_HOST: `unix://${socket}` };
  const podman = { env, run: (...args: string[]) => docker(args, { env }) };
  let daemon: ReturnType<typeof startDaemon>;

  beforeAll(async () => {
    const settings = `[containers]
netns = "none"
default_ulimits = []
[network]
network_config_dir = "${dir}/networks"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
tmp_dir = "${dir}/tmp"
`;
    writeFileSync(join(dir, "containers.conf"), settings);
    const service = ["--root", `${dir}/root`, "--runroot", `${dir}/run`, "system", "service", "--time=0"];
    const command = ["unshare", "--mount", "--propagation=slave", "podman", ...service, env.DOCKER_HOST];
    daemon = startDaemon(command, join(dir, "log"), { HOME: dir, CONTAINERS_CONF: join(dir, "containers.conf") });
    await waitUntilReady(daemon, () => existsSync(socket));
    await runTool("sh", ["-c", 'docker save "$0" | DOCKER_HOST="$1" docker load', busyboxImage(), env.DOCKER_HOST]);
  });

  afterAll(async () => {
    const containers = await podman.run("ps", "--all", "--quiet");
    if (containers) await podman.run("rm", "--force", ...containers.split("\n"));
    await stopDaemon(daemon);
    removeTree(dir);
  });
  return podman;
}
