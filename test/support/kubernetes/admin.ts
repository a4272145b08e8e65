// The cluster as its administrator sees it. Tests poll through this, which costs far less than starting kubectl.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { Agent, request } from "node:https";
import { text } from "node:stream/consumers";
import WebSocket from "ws";
import { API_ADDRESS, API_URL, keyPairOf } from "../services/cluster/credentials.ts";

const GROUPS = {
  "apps/v1": ["Deployment", "StatefulSet"],
  "batch/v1": ["Job"],
  "rbac.authorization.k8s.io/v1": ["Role", "RoleBinding"],
  "agents.x-k8s.io/v1beta1": ["Sandbox"],
  "apiextensions.k8s.io/v1": ["CustomResourceDefinition"],
};
const CLUSTER_WIDE = ["Namespace", "Node", "PersistentVolume", "CustomResourceDefinition"];

export function adminOf(dir: string, namespace: string) {
  const { cert, key } = keyPairOf(dir, "admin");
  const tls = { ca: readFileSync(keyPairOf(dir, "ca").cert), cert: readFileSync(cert), key: readFileSync(key) };
  const agent = new Agent({ ...tls, keepAlive: true });
  const versionOf = (kind: string) => Object.keys(GROUPS).find((group) => GROUPS[group].includes(kind)) ?? "v1";

  function pathOf(kind: string, name = ""): string {
    const root = versionOf(kind) === "v1" ? "/api/v1" : `/apis/${versionOf(kind)}`;
    const plural = kind.toLowerCase() + (kind.endsWith("x") ? "es" : "s");
    return [root, CLUSTER_WIDE.includes(kind) ? "" : `namespaces/${namespace}`, plural, name].filter(Boolean).join("/");
  }

  /** Undefined where there is nothing at the path. */
  async function call(method: string, path: string, body?: object) {
    const data = body ? JSON.stringify(body) : "";
    const type = method === "PATCH" ? "application/merge-patch+json" : "application/json";
    const headers = { "content-type": type, "content-length": Buffer.byteLength(data) };
    const [response] = await once(request(API_URL + path, { method, agent, headers }).end(data), "response");
    const reply = await text(response);
    if (response.statusCode === 404 && method !== "POST") return undefined;
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${reply}`);
    return response.headers["content-type"]?.includes("json") ? JSON.parse(reply) : reply;
  }

  /** What a script prints, trimmed. Empty while the container is not running. */
  function sh(pod: string, script: string, container = "workload"): Promise<string> {
    const query = new URLSearchParams({ container, stdout: "true", stderr: "true" });
    for (const word of ["sh", "-c", script]) query.append("command", word);
    const socket = new WebSocket(`wss://${API_ADDRESS}${pathOf("Pod", pod)}/exec?${query}`, "v4.channel.k8s.io", tls);
    const output: Buffer[] = [];
    socket.on("message", (frame: Buffer) => frame[0] === 1 && output.push(frame.subarray(1))).on("error", () => {});
    return new Promise((resolve) => socket.on("close", () => resolve(Buffer.concat(output).toString().trim())));
  }

  return {
    call,
    pathOf,
    sh,
    get: (kind: string, name: string) => call("GET", pathOf(kind, name)),
    list: async (kind: string) => (await call("GET", pathOf(kind)))?.items ?? [],
    /** A misspelt field is an error. With `dryRun`, the object passes admission and is not stored. */
    create: (object, { dryRun = false } = {}) =>
      call("POST", `${pathOf(object.kind)}?fieldValidation=Strict${dryRun ? "&dryRun=All" : ""}`, {
        apiVersion: versionOf(object.kind),
        ...object,
      }),
    patch: (kind: string, name: string, body: object) => call("PATCH", pathOf(kind, name), body),
    remove: (kind: string, name: string, options = {}) => call("DELETE", pathOf(kind, name), options),
    log: (pod: string, container: string): Promise<string> =>
      call("GET", `${pathOf("Pod", pod)}/log?container=${container}`).catch(() => ""),
  };
}
