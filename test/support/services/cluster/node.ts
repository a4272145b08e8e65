// A node is containerd and a kubelet in a PID and a mount namespace of their own. Killing its first process ends its
// containers and drops its mounts, as a power cut would.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Daemon, isRunning, killDaemon, waitUntilReady } from "../processes.ts";
import { addUser, keyPairOf } from "./credentials.ts";
import { type ClusterHome, flags, program, run, startRecorded, succeeds } from "./home.ts";

export const CNI_DIR = "/usr/lib/cni";
export const PAUSE_IMAGE = "bento-test/pause:1";
/** Keeps pods that do not ask for it off a node that a test is going to break. */
export const DISPOSABLE_TAINT = "bento-test/disposable";

/** The kubelet writes these unless it finds them so. They belong to the whole machine, so a node sees copies. */
const KERNEL_SETTINGS = {
  "vm/overcommit_memory": 1,
  "vm/panic_on_oom": 0,
  "kernel/panic": 10,
  "kernel/panic_on_oops": 1,
  "kernel/keys/root_maxkeys": 1_000_000,
  "kernel/keys/root_maxbytes": 25_000_000,
};

export interface ClusterNode {
  name: string;
  daemon: Daemon;
}

/** The node's cgroup in each hierarchy: several under cgroup v1, and one under v2. */
function cgroupsOf(home: ClusterHome, node: string): { name: string; dirs: string[] } {
  const name = `bento-${createHash("sha256").update(home.dir).digest("hex").slice(0, 8)}-${node}`;
  const mounts = readFileSync("/proc/mounts", "utf8").matchAll(/^\S+ (\/sys\/fs\/cgroup\S*) cgroup2? /gm);
  return { name, dirs: [...mounts].map(([, root = ""]) => join(root, name)) };
}

function makeCgroups(dirs: string[]): void {
  for (const dir of dirs) {
    mkdirSync(dir, { recursive: true });
    // A new cpuset of v1 has no processors and no memory.
    if (!existsSync(join(dir, "tasks"))) continue;
    for (const file of ["cpuset.cpus", "cpuset.mems"].filter((name) => existsSync(join(dir, name)))) {
      writeFileSync(join(dir, file), readFileSync(join(dir, "..", file)));
    }
  }
}

async function removeCgroup(dir: string): Promise<void> {
  if (!existsSync(dir)) return;
  for (const entry of readdirSync(dir, { withFileTypes: true })) {
    if (entry.isDirectory()) await removeCgroup(join(dir, entry.name));
  }
  // It is busy until the kernel has finished with its killed processes.
  for (let attempt = 1; ; attempt++) {
    try {
      return rmdirSync(dir);
    } catch (error) {
      if (attempt === 600) throw error;
      await sleep(50);
    }
  }
}

function containerdSettings(home: ClusterHome, dir: string): string {
  const unused = ["aufs", "btrfs", "devmapper", "zfs"].map((name) => `io.containerd.snapshotter.v1.${name}`);
  return `version = 2
root = "${dir}/lib/containerd"
disabled_plugins = ${JSON.stringify([...unused, "io.containerd.internal.v1.opt"])}

[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"
disable_apparmor = true
# Root in a container may not lower an OOM score.
restrict_oom_score_adj = true
cni = { bin_dir = "${CNI_DIR}", conf_dir = "${dir}/cni" }
registry = { config_path = "${home.dir}/registries" }
`;
}

function kubeletSettings(home: ClusterHome, dir: string, address: string, cgroup: string): object {
  return {
    apiVersion: "kubelet.config.k8s.io/v1beta1",
    kind: "KubeletConfiguration",
    address,
    healthzPort: 0,
    authentication: { x509: { clientCAFile: keyPairOf(home.dir, "ca").cert } },
    containerRuntimeEndpoint: "unix:///run/containerd/containerd.sock",
    cgroupDriver: "cgroupfs",
    cgroupRoot: `/${cgroup}`,
    volumePluginDir: join(dir, "volume-plugins"),
    resolvConf: "",
    // The machine is shared with whatever else runs on it: take it as it is, and evict nothing for its sake.
    failCgroupV1: false,
    failSwapOn: false,
    oomScoreAdj: 0,
    makeIPTablesUtilChains: false,
    imageGCHighThresholdPercent: 100,
    evictionHard: { "memory.available": "0%", "nodefs.available": "0%", "imagefs.available": "0%" },
  };
}

function bootScript(dir: string, kubelet: string[]): string {
  const copies = Object.entries(KERNEL_SETTINGS).map(
    ([name, value], index) =>
      `echo ${value} >/run/setting${index}; mount --bind /run/setting${index} /proc/sys/${name}`,
  );
  return `set -e
mount -t tmpfs tmpfs /run
mount --bind ${dir}/lib /var/lib
mount --bind ${dir}/log /var/log
for area in vm kernel; do mount --bind -o ro /proc/sys/$area /proc/sys/$area; done
${copies.join("\n")}
mount --make-rshared /
containerd --config ${dir}/containerd.toml >${dir}/containerd.log 2>&1 &
until [ -S /run/containerd/containerd.sock ]; do kill -0 $!; sleep 0.1; done
exec ${kubelet.join(" ")}`;
}

/** Making the folder claims the number, whichever process asks. */
function claimNumber(home: ClusterHome): number {
  for (let number = 1; number < 255; number++) {
    if (mkdirSync(join(home.dir, `node${number}`), { recursive: true })) return number;
  }
  throw new Error("This cluster has had too many nodes: start a new one");
}

/** Resolves when the node takes pods. */
export async function startNode(home: ClusterHome, { disposable = false } = {}): Promise<ClusterNode> {
  const number = claimNumber(home);
  const [name, address] = [`node${number}`, `10.200.0.${number}`];
  const dir = join(home.dir, name);
  const cgroups = cgroupsOf(home, name);
  const ipam = { type: "host-local", subnet: `10.244.${number}.0/24` };
  const plugins = [{ type: "bridge", bridge: name, isDefaultGateway: true, ipam }];
  for (const folder of ["lib", "log", "cni"]) mkdirSync(join(dir, folder));
  writeFileSync(join(dir, "cni/pods.conflist"), JSON.stringify({ cniVersion: "0.4.0", name: "pods", plugins }));
  writeFileSync(join(dir, "containerd.toml"), containerdSettings(home, dir));
  writeFileSync(join(dir, "kubelet.json"), JSON.stringify(kubeletSettings(home, dir, address, cgroups.name)));
  const kubelet = flags({
    config: join(dir, "kubelet.json"),
    kubeconfig: addUser(home.dir, name, `/O=system:nodes/CN=system:node:${name}`),
    "hostname-override": name,
    "node-ip": address,
    ...(disposable && { "register-with-taints": `${DISPOSABLE_TAINT}=${name}:NoSchedule` }),
  });
  await run(home, "ip", "address", "replace", `${address}/32`, "dev", "lo");

  makeCgroups(cgroups.dirs);
  const isolate = ["unshare", "--pid", "--kill-child", "--mount-proc", "--propagation=slave", "catatonit", "--"];
  const daemon = startRecorded(home, name, [...isolate, "sh", "-c", bootScript(dir, [program("kubelet"), ...kubelet])]);
  await waitUntilReady(daemon, () => succeeds(home, "wait", "--for=condition=Ready", `node/${name}`, "--timeout=5s"));
  return { name, daemon };
}

/** Ends the node and all on it at once. The cluster is not told. */
export async function killNode(home: ClusterHome, { name, daemon }: ClusterNode): Promise<void> {
  await killDaemon(daemon);
  for (const dir of cgroupsOf(home, name).dirs) await removeCgroup(dir);
  await run(home, "ip", "link", "delete", name).catch(() => {});
}

/** Sends a signal to every process of the node. With SIGSTOP, it is a machine that hangs and may come back. */
export function signalNode({ daemon }: ClusterNode, signal: "SIGSTOP" | "SIGCONT", except?: string): void {
  if (!isRunning(daemon)) return;
  const signalled = new Set([daemon.pid]);
  // Until a pass finds no more, since a process can start another before it is stopped.
  for (let before = 0; signalled.size > before; ) {
    before = signalled.size;
    for (const line of execFileSync("ps", ["-eo", "pid=,ppid=,comm="], { encoding: "utf8" }).trim().split("\n")) {
      const fields = line.trim().split(/\s+/);
      const [pid = 0, parent = 0] = fields.map(Number);
      if (!signalled.has(parent) || signalled.has(pid)) continue;
      signalled.add(pid);
      try {
        if (fields[2] !== except) process.kill(pid, signal);
      } catch {
        // It has exited meanwhile.
      }
    }
  }
}

/** How many pods have processes on the node, whatever the API server believes. */
export function runningPods(home: ClusterHome, { name }: ClusterNode): number {
  const [dir = ""] = cgroupsOf(home, name).dirs;
  const script = 'find "$0" -name cgroup.procs -exec grep -l . {} + 2>/dev/null; true';
  return new Set(execFileSync("sh", ["-c", script, dir], { encoding: "utf8" }).match(/\/pod[\w-]+/g)).size;
}
