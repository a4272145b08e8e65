import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { TOOL_PATH } from "../processes.ts";

/** The address of the `kubernetes` Service. The API server listens on it, so pods need no kube-proxy to get there. */
export const API_ADDRESS = "10.96.0.1";
export const API_URL = `https://${API_ADDRESS}`;

export interface KeyPair {
  cert: string;
  key: string;
}

export function keyPairOf(dir: string, name: string): KeyPair {
  return { cert: join(dir, `${name}.crt`), key: join(dir, `${name}.key`) };
}

/** Makes a key and its certificate, which the cluster's authority signs. The name "ca" makes that authority. */
export function issue(dir: string, name: string, subject: string, altNames?: string): KeyPair {
  const [pair, ca] = [keyPairOf(dir, name), keyPairOf(dir, "ca")];
  const args = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30".split(" ");
  args.push("-subj", subject, "-keyout", pair.key, "-out", pair.cert);
  if (name !== "ca") args.push("-CA", ca.cert, "-CAkey", ca.key, "-addext", "basicConstraints=CA:FALSE");
  if (altNames) args.push("-addext", `subjectAltName=${altNames}`);
  execFileSync("openssl", args, { env: { PATH: TOOL_PATH }, stdio: "pipe" });
  return pair;
}

export function kubeconfig(dir: string, user: object, { server = API_URL, namespace = "default" } = {}): string {
  return JSON.stringify({
    apiVersion: "v1",
    kind: "Config",
    "current-context": "test",
    clusters: [{ name: "test", cluster: { server, "certificate-authority": keyPairOf(dir, "ca").cert } }],
    users: [{ name: "test", user }],
    contexts: [{ name: "test", context: { cluster: "test", user: "test", namespace } }],
  });
}

export function kubeconfigFile(dir: string, name: string): string {
  return join(dir, `${name}.kubeconfig`);
}

/** Makes a user who logs in with a certificate, and returns the path of their kubeconfig. */
export function addUser(dir: string, name: string, subject: string): string {
  const { cert, key } = issue(dir, name, subject);
  writeFileSync(kubeconfigFile(dir, name), kubeconfig(dir, { "client-certificate": cert, "client-key": key }));
  return kubeconfigFile(dir, name);
}
