import { join } from "node:path";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { Engine } from "../../providers/provider.ts";
import { type InstallOptions, installFiles } from "../engine/install.ts";
import { withArchive } from "../engine/load.ts";
import type { ConnectedSide } from "../side.ts";
import { agentsDir, fetchedFiles, installedFiles } from "./files.ts";
import type { AgentPlan } from "./plan.ts";

/** Providers install a `bin/bento` last, so it shows that an installation is whole. */
const MARKER = "#!/bin/sh\n";

type Options = Omit<InstallOptions, "label">;

/** Gives a sandbox the agent, its settings and the user's answers. Returns the PATH that has the agent. */
export async function installAgent(
  target: ConnectedSide,
  plan: AgentPlan,
  env: Readonly<Record<string, string>>,
  options: Options,
): Promise<string> {
  const { endpoint, label } = target;
  const { name } = plan.program;
  const found = await ensureProgram(target, plan, options);
  const { settings, answers, identity } = plan;
  const { question } = await endpoint.call("setUpAgent", { name, env, settings, answers, identity }, options);
  if (question) {
    options.onNote?.(
      `${name} will ask ${question}, as you have not answered that here. To answer: bento sandbox attach ${label}`,
    );
  }
  return pathWith(found, env.PATH);
}

/** A PATH from bento.yaml or devcontainer.json stays, and the agent is found all the same. */
function pathWith({ dir, path }: Replies["findAgent"], wanted: string | undefined): string {
  if (wanted === undefined) return path;
  const folders = path.split(":");
  const installed = folders.filter((folder) => folder.startsWith(`${dir}/`));
  return [...new Set([...installed, ...wanted.split(":"), ...(installed.length > 0 ? [] : folders)])].join(":");
}

async function ensureProgram(target: ConnectedSide, plan: AgentPlan, options: Options): Promise<Replies["findAgent"]> {
  const { program, version, installation } = plan;
  const { name } = program;
  const { endpoint, sandbox, label, log } = target;
  const find = (): Promise<Replies["findAgent"]> => endpoint.call("findAgent", { name, version }, options);
  let found = await find();
  if (found.problem === undefined) return found;
  const { architecture, libc, dir } = found;
  const install = async (files: Engine["files"]): Promise<Replies["findAgent"]> => {
    options.onProgress?.({ phase: `install ${name} ${version} in ${label}` });
    log?.info({ target: label, agent: name, version }, `Installing ${name} ${version} in ${label}`);
    const all = withArchive(
      [...files, markerFile(options)],
      agentsDir(envOf(options)),
      `${name}-${libc}-${architecture}`,
    );
    await installFiles(sandbox, all, dir, { ...options, label });
    return find();
  };
  const hint = `Use an image with glibc, such as debian:stable-slim, or one that has ${name} ${version} on its PATH.`;
  if (libc === undefined && !program.isStatic) {
    throw new BentoError("USAGE", `${name} cannot run in ${label}, which has neither glibc nor musl`, { hint });
  }
  const own = installation && installedFiles(program, installation, { architecture, libc });
  if (own) found = await install(own);
  // A build that a distribution has patched can depend on this machine's libraries.
  if (found.problem !== undefined)
    found = await install(await fetchedFiles(program, version, { architecture, libc }, options));
  if (found.problem === undefined) return found;
  throw new BentoError("PROVIDER", `${name} ${version} cannot run in ${label}: ${found.problem}`, { hint });
}

function markerFile(operation: Operation): Engine["files"][number] {
  const source = join(agentsDir(envOf(operation)), "marker");
  if (readIfPresent(source)?.toString() !== MARKER) writeFileAtomic(source, MARKER, { durable: false });
  return { path: "bin/bento", source, mode: 0o755 };
}
