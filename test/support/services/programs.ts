// Programs that tests need and Debian does not package. They come from conda-forge, once per machine.
import { createHash } from "node:crypto";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findTool, runToEnd } from "./processes.ts";

const PACKAGES = [
  "kubernetes-server=1.34.3",
  "kubernetes-node=1.34.3",
  "kubernetes-client=1.34.3",
  "etcd=3.4.16",
  "actionlint=1.7.12",
  "shellcheck=0.11.0",
];

const prefix = join(
  tmpdir(),
  `bento-test-programs-${createHash("sha256").update(`${PACKAGES}`).digest("hex").slice(0, 8)}`,
);
const doneFile = join(prefix, "done");

export const PROGRAMS_DIR = join(prefix, "bin");

export function hasPrograms(): boolean {
  return existsSync(doneFile);
}

export async function installPrograms(): Promise<void> {
  if (hasPrograms()) return;
  const installer = ["micromamba", "mamba", "conda"].map(findTool).find(Boolean);
  if (!installer) {
    throw new Error(`Install micromamba, mamba or conda. The tests need these from conda-forge: ${PACKAGES.join(" ")}`);
  }
  rmSync(prefix, { recursive: true, force: true });
  const options = ["--yes", "--quiet", "--prefix", prefix, "--override-channels", "--channel", "conda-forge"];
  await runToEnd(installer, ["create", ...options, ...PACKAGES]);
  writeFileSync(doneFile, "");
}
