// A whole Debian system, with packages to install in it. The tests' namespace has no route out, so they are fetched
// beforehand, once per machine, from wherever this machine's package managers get theirs.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { runToEnd } from "./processes.ts";

const prefix = join(tmpdir(), "bento-test-debian-1");
const doneFile = join(prefix, "done");

/** With Python, pip, Node and npm. */
export const DEBIAN_ROOT = join(prefix, "root");
/** A database server with what it needs, an npm tool and a compiled wheel. */
export const PACKAGES_DIR = join(prefix, "packages");

/** Installs them, with the folder at /tmp/packages. */
export const INSTALL = `cd /tmp/packages
DEBIAN_FRONTEND=noninteractive dpkg --install ./*.deb
npm install --global --offline --no-audit ./semver-*.tgz
pip install --break-system-packages --no-index ./*.whl`;

export function hasFullDebian(): boolean {
  return existsSync(doneFile);
}

export async function installFullDebian(): Promise<void> {
  if (hasFullDebian()) return;
  rmSync(prefix, { recursive: true, force: true });
  mkdirSync(join(PACKAGES_DIR, "partial"), { recursive: true });
  const script = `
. /etc/os-release
apt-get update -qq
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $VERSION_CODENAME" | head -n 1)
debootstrap --variant=minbase --include=python3-pip,libcap2-bin "$VERSION_CODENAME" "$ROOT" "$mirror"
rm -rf "$ROOT"/var/cache/apt/* "$ROOT"/var/lib/apt/lists/* "$ROOT"/usr/share/doc "$ROOT"/usr/share/locale "$ROOT"/dev/*
mkdir -p "$ROOT/usr/local/lib/node_modules"
cp "$NODE" "$ROOT/usr/local/bin/node"
cp -RL "$(dirname "$(dirname "$(realpath "$(command -v npm)")")")" "$ROOT/usr/local/lib/node_modules/npm"
ln -s ../lib/node_modules/npm/bin/npm-cli.js "$ROOT/usr/local/bin/npm"
apt-get install -y -qq --download-only --no-install-recommends -o Dir::State::status="$ROOT/var/lib/dpkg/status" \\
  -o Dir::Cache::archives="$PWD" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= redis-server
npm pack --silent semver@7.6.3
python3 -m pip download --quiet --no-deps --only-binary :all: markupsafe==3.0.2 \\
  --python-version "$(chroot "$ROOT" python3 -c 'import sys; print(*sys.version_info[:2], sep=".")')"`;
  const node = realpathSync(execFileSync("node", ["-p", "process.execPath"], { encoding: "utf8" }).trim());
  const env = { ...process.env, ROOT: DEBIAN_ROOT, NODE: node };
  await runToEnd("sh", ["-ec", script], { cwd: PACKAGES_DIR, env, stdio: ["ignore", "ignore", 2] });
  writeFileSync(doneFile, "");
}

export function fillFullDebian(root: string): void {
  execFileSync("cp", ["-a", `${DEBIAN_ROOT}/.`, root]);
}
