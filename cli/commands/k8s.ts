import { readFileSync, realpathSync, statSync } from "node:fs";
import type { Command } from "commander";
import { readSettings } from "../../core/config/settings.ts";
import { BentoError } from "../../core/errors.ts";
import { writeFileAtomic } from "../../core/fs/atomic.ts";
import { decodeUserText, readUserFile } from "../../core/fs/text.ts";
import { version } from "../../core/version.ts";
import { DEFAULT_WORKSPACE } from "../../providers/provider.ts";
import { parseSwitch } from "../../sidecar/values.ts";
import { examples, invocation, repeated } from "../command.ts";
import { note } from "../output/notes.ts";

interface Flags {
  file: string;
  inPlace?: boolean;
  remote?: string;
  engineImage?: string;
  secret?: string;
  container?: string;
  workspace: string;
  home?: string;
  env?: string[];
  requests?: string;
  system?: boolean;
}

export function define(k8s: Command): void {
  const command = k8s
    .description("Work with your own Kubernetes manifests")
    .command("inject")
    .description("Add the sidecar to each Pod, Deployment, StatefulSet, Job or Sandbox in a file, and print the result")
    .requiredOption("-f, --file <file>", "the manifests, or - for stdin")
    .option("-i, --in-place", "rewrite the file instead")
    .option("--remote <repository>", "where checkpoints go; may hold $(POD_NAME) (default: remote in bento.yaml)")
    .option("--engine-image <image>", "the engine image that you built (default: BENTO_ENGINE_IMAGE)")
    .option("--secret <name>", "a Secret with the registry's config.json, a secret-key, or both")
    .option("-c, --container <name>", "the workload's container (default: the first)")
    .option("--workspace <path>", "the workspace in that container", DEFAULT_WORKSPACE)
    .option("--home <path>", "its home, unless it sets HOME (default: /home/agent)")
    .option("-e, --env <NAME=VALUE>", "a variable for the sidecar; repeatable", repeated)
    .option(
      "--requests <amounts>",
      "what the sidecar requests, such as cpu=500m,memory=1Gi (default: up to 250m, 256Mi)",
    )
    .option("--system", "also carry what the workload changes outside the workspace; it then runs under the sidecar")
    .action((flags: Flags) => inject(command, flags));
  const example = "bento k8s inject -f agent.yaml --remote ghcr.io/me/work --engine-image ghcr.io/me/bento";
  examples(k8s, `${example} | kubectl apply -f -`);
  examples(command, `${example} | kubectl apply -f -`, `${example} --secret bento --in-place`);
}

async function inject(command: Command, flags: Flags): Promise<void> {
  const { dir, json, print } = invocation(command);
  const fromStdin = flags.file === "-";
  if (fromStdin && flags.inPlace) throw new BentoError("USAGE", "--in-place needs a file, not stdin");
  const file = fromStdin ? "stdin" : flags.file;
  const source = fromStdin ? decodeUserText(readFileSync(0), file) : readUserFile(file);
  if (!source) throw new BentoError("NOT_FOUND", `${file} does not exist`);

  const { injectSidecar } = await import("../../providers/kubernetes/inject.ts");
  const namedImage = flags.engineImage ?? process.env.BENTO_ENGINE_IMAGE;
  const engineImage = namedImage || `bento-engine:${version}`;
  const remote = flags.remote ?? readSettings(dir)?.settings.remote;
  const env = Object.fromEntries((flags.env ?? []).map(parseVariable));
  const { text, injected, unchanged, warnings } = injectSidecar(source.text, {
    ...flags,
    file,
    engineImage,
    remote,
    env,
    system: flags.system ?? (env.BENTO_SYSTEM ? parseSwitch(env.BENTO_SYSTEM, "BENTO_SYSTEM") : false),
  });
  if (!namedImage && injected.length > 0) {
    warnings.push(
      `No engine image is published. Build ${engineImage} for your nodes, or name yours with --engine-image.`,
    );
  }

  if (flags.inPlace && injected.length > 0) {
    writeFileAtomic(realpathSync(file), source.encode(text), { mode: statSync(file).mode & 0o777 });
  }
  for (const title of injected) note(`Added the sidecar to ${title}.`);
  for (const title of unchanged) note(`${title} has the sidecar already.`);
  for (const warning of warnings) note(`warning: ${warning}`);
  if (json) print({ injected, unchanged, warnings, manifest: text }, String);
  else if (!flags.inPlace) process.stdout.write(text);
}

function parseVariable(text: string): [string, string] {
  const [, name, value] = /^([A-Za-z_]\w*)=(.*)$/s.exec(text) ?? [];
  if (name === undefined || value === undefined) throw new BentoError("USAGE", `--env takes NAME=VALUE, not ${text}`);
  return [name, value];
}
