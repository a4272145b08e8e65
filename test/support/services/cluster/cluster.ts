// A real Kubernetes cluster, inside the network namespace of a set of services, so two clusters never meet.
import { copyFileSync, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { findTool, isRunning, killDaemon, waitUntilReady, whileLocked } from "../processes.ts";
import { hasPrograms } from "../programs.ts";
import { sandboxDefinition, startRealController } from "./agent-sandbox.ts";
import { API_ADDRESS, addUser, issue, keyPairOf, kubeconfigFile } from "./credentials.ts";
import { type ClusterHome, flags, program, recordedDaemons, run, startRecorded, succeeds } from "./home.ts";
import { CNI_DIR, killNode, PAUSE_IMAGE, startNode } from "./node.ts";

const ETCD_URL = "http://127.0.0.1:2379";
const ESSENTIAL = ["etcd", "apiserver", "controller-manager", "scheduler", "node1"];
export const STORAGE_CLASS = "standard";

export function whyNoCluster(): string | undefined {
  if (!hasPrograms()) return "it is installed by `npm run test:tools`";
  if (!existsSync(join(CNI_DIR, "bridge"))) return "containernetworking-plugins is not installed";
  const absent = ["containerd", "catatonit", "openssl"].find((tool) => !findTool(tool));
  return absent && `${absent} is not installed`;
}

export function isClusterUp(home: ClusterHome): boolean {
  if (!existsSync(join(home.dir, "ready"))) return false;
  const running = [...recordedDaemons(home)].filter(([, daemon]) => isRunning(daemon)).map(([name]) => name);
  return ESSENTIAL.every((name) => running.includes(name));
}

/** Starts the cluster unless it runs. Test files run in parallel, hence the lock. */
export function ensureCluster(home: ClusterHome): Promise<void> {
  return whileLocked(`${home.dir}.lock`, async () => {
    if (isClusterUp(home)) return;
    await stopCluster(home);
    await startCluster(home);
  });
}

/** Lets nodes pull an image of the tests' Docker engine, under the same name. */
export async function publishImage(home: ClusterHome, image: string): Promise<void> {
  const published = join(home.dir, `published-${encodeURIComponent(image)}`);
  if (existsSync(published)) return;
  const copy = `${home.registry}/${image.includes("/") ? "" : "library/"}${image}`;
  await run(home, "docker", "tag", image, copy);
  await run(home, "docker", "push", "--quiet", copy);
  writeFileSync(published, "");
}

async function startCluster(home: ClusterHome): Promise<void> {
  const { dir } = home;
  // A name without a host means the tests' registry, and no other.
  mkdirSync(join(dir, "registries/docker.io"), { recursive: true });
  const url = `http://${home.registry}`;
  writeFileSync(join(dir, "registries/docker.io/hosts.toml"), `server = "${url}"\n[host."${url}"]\n`);
  issue(dir, "ca", "/CN=bento-test");
  addUser(dir, "admin", "/O=system:masters/CN=admin");

  await Promise.all([startControlPlane(home), publishPauseImage(home)]);
  await startNode(home);
  writeFileSync(join(dir, "ready"), "");
}

async function startControlPlane(home: ClusterHome): Promise<void> {
  const { dir } = home;
  const [ca, admin] = [keyPairOf(dir, "ca"), keyPairOf(dir, "admin")];
  const serving = issue(dir, "apiserver", "/CN=apiserver", `IP:${API_ADDRESS},IP:127.0.0.1,DNS:kubernetes.default.svc`);
  const signing = issue(dir, "service-accounts", "/CN=service-accounts");
  const start = (name: string, values: Parameters<typeof flags>[0]) =>
    startRecorded(home, name, [program(name === "etcd" ? name : `kube-${name}`), ...flags(values)]);

  await run(home, "ip", "address", "replace", `${API_ADDRESS}/32`, "dev", "lo");
  start("etcd", { "data-dir": join(dir, "etcd"), "listen-client-urls": ETCD_URL, "advertise-client-urls": ETCD_URL });
  const apiserver = start("apiserver", {
    "etcd-servers": ETCD_URL,
    // The cache needs reports of a watch's progress, which etcd 3.4 does not give.
    "watch-cache": false,
    "bind-address": API_ADDRESS,
    "advertise-address": API_ADDRESS,
    "secure-port": 443,
    "service-cluster-ip-range": "10.96.0.0/24",
    "authorization-mode": "Node,RBAC",
    "enable-admission-plugins": "NodeRestriction,OwnerReferencesPermissionEnforcement",
    "client-ca-file": ca.cert,
    "tls-cert-file": serving.cert,
    "tls-private-key-file": serving.key,
    "kubelet-client-certificate": admin.cert,
    "kubelet-client-key": admin.key,
    "kubelet-preferred-address-types": "InternalIP",
    "service-account-issuer": "https://kubernetes.default.svc",
    "service-account-key-file": signing.cert,
    "service-account-signing-key-file": signing.key,
  });
  await waitUntilReady(apiserver, () => succeeds(home, "get", "--raw", "/readyz"));
  // Before the garbage collector starts, which looks for new kinds only now and then.
  await createAll(home, [storageClass(), sandboxDefinition()]);
  startRealController(home);

  const common = { kubeconfig: kubeconfigFile(dir, "admin"), "leader-elect": false, "secure-port": 0 };
  start("scheduler", common);
  const manager = start("controller-manager", {
    ...common,
    "service-account-private-key-file": signing.key,
    "root-ca-file": ca.cert,
    "flex-volume-plugin-dir": join(dir, "volume-plugins"),
  });
  await waitUntilReady(manager, () => succeeds(home, "get", "serviceaccount", "default"));
}

/** The first process of a pod that shares its processes. Like Kubernetes' own, it is named `pause`, and reaps. */
async function publishPauseImage(home: ClusterHome): Promise<void> {
  const root = join(home.dir, "pause");
  mkdirSync(root);
  copyFileSync(findTool("catatonit") ?? "catatonit", join(root, "pause"));
  await run(home, "tar", "-C", root, "-cf", `${root}.tar`, "pause");
  const settings = ['--change=ENTRYPOINT ["/pause", "-P"]', "--change=USER 65535:65535"];
  await run(home, "docker", "import", ...settings, `${root}.tar`, PAUSE_IMAGE);
  await publishImage(home, PAUSE_IMAGE);
}

/** Nothing provisions volumes here: each test's namespace comes with a few. */
function storageClass(): object {
  const metadata = { name: STORAGE_CLASS, annotations: { "storageclass.kubernetes.io/is-default-class": "true" } };
  return {
    apiVersion: "storage.k8s.io/v1",
    kind: "StorageClass",
    metadata,
    provisioner: "kubernetes.io/no-provisioner",
  };
}

async function createAll(home: ClusterHome, items: object[]): Promise<void> {
  const file = join(home.dir, "objects.json");
  writeFileSync(file, JSON.stringify({ apiVersion: "v1", kind: "List", items }));
  await run(home, program("kubectl"), "create", "--validate=false", "--filename", file);
}

export async function stopCluster(home: ClusterHome): Promise<void> {
  if (!existsSync(home.dir)) return;
  for (const [name, daemon] of recordedDaemons(home)) {
    await (name.startsWith("node") ? killNode(home, { name, daemon }) : killDaemon(daemon));
  }
  rmSync(home.dir, { recursive: true, force: true, maxRetries: 5 });
}
