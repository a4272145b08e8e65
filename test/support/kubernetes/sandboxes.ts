// What the end-to-end tests on Kubernetes share: a machine that talks to a namespace, and a workspace with a secret.
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { PATIENTLY, parseManifests, useCluster } from "../cluster.ts";
import { engineImage } from "../engine-image.ts";
import { scratch } from "../scratch.ts";
import { busyboxImage, services, uniqueName } from "../services.ts";
import { writeTree } from "../tree.ts";

export const newRemote = (): string => `${services.containerRegistry}/${uniqueName("work")}`;

export async function setUp({ build = "binary", ...settings }: { build?: string; restricted?: boolean } = {}) {
  const cluster = await useCluster(settings);
  const machine = scratch({ build, env: { ...cluster.env, BENTO_PLAINHTTP: "1" } });
  const secret = `TOKEN=${randomBytes(16).toString("hex")}`;
  const app = writeTree(machine.dir("app"), { "notes.md": "only here\n", ".env": `${secret}\n` });
  const engine = await cluster.image(engineImage());
  const logOf = (pod: string, container?: string) => cluster.sh(pod, "cat /workspace/log", container);

  return {
    cluster,
    machine,
    app,
    secret,
    engine,
    logOf,
    at: cluster.address,
    fromImages: ["--image", busyboxImage(), "-o", `engine-image=${engine}`],
    migrate: (...args: string[]) => machine.json(["migrate", ...args]),
    localFile: (path: string) => readFileSync(join(machine.root, path), "utf8").trim(),
    names: async (kind: string) => (await cluster.list(kind)).map(({ metadata }) => metadata.name),

    /** Resolves once the log has been read twice, and has grown. */
    async expectWriting(pod: string): Promise<void> {
      await expect.poll(() => logOf(pod), PATIENTLY).not.toBe("");
      const { length } = await logOf(pod);
      await expect.poll(async () => (await logOf(pod)).length, PATIENTLY).toBeGreaterThan(length);
    },

    /** The flags for a pod template with this spec. */
    template(spec: object): string[] {
      const file = join(machine.root, `${uniqueName("template")}.json`);
      writeFileSync(file, JSON.stringify({ spec }));
      return ["-o", `template=${file}`];
    },

    /** The object with the sidecar added. */
    async inject(object: object, ...flags: string[]) {
      const args = ["k8s", "inject", "-f", "-", "--engine-image", engine, "-e", "BENTO_PLAINHTTP=1", ...flags];
      return parseManifests((await machine.json(args, { input: JSON.stringify(object) })).manifest)[0];
    },

    async stateOf(name: string): Promise<string | undefined> {
      const { sandboxes } = await machine.json(["sandbox", "ls", "--all", cluster.address()]);
      return sandboxes.find((sandbox) => sandbox.name === name)?.state;
    },
  };
}

/** A pod that bento did not create, whose one container runs a script. */
export function ownPod(name: string, script: string, spec = {}) {
  const containers = [{ name: "workload", image: busyboxImage(), command: ["sh", "-c", script] }];
  return { apiVersion: "v1", kind: "Pod", metadata: { name, labels: { app: name } }, spec: { containers, ...spec } };
}

export function deploymentOf({ metadata: { name, labels }, spec }: ReturnType<typeof ownPod>) {
  const template = { metadata: { labels }, spec };
  return {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: { name },
    spec: { selector: { matchLabels: labels }, template },
  };
}
