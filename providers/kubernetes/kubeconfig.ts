import { existsSync, readFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { delimiter, dirname, join, resolve } from "node:path";
import { KubeConfig, type User } from "@kubernetes/client-node";
import { parse } from "yaml";
import { BentoError, messageOf } from "../../core/errors.ts";
import { homeDir } from "../../core/fs/locations.ts";
import { readUserText } from "../../core/fs/text.ts";
import type { Env } from "../../core/operation.ts";

const SERVICE_ACCOUNT_DIR = "/var/run/secrets/kubernetes.io/serviceaccount";

/**
 * Finds the cluster as kubectl does: `KUBECONFIG`, else ~/.kube/config, else the pod's service account. The library's
 * own search refuses a name that two files share, lets the last file choose the context, and ends at localhost:8080.
 */
export function loadKubeConfig(env: Env, context: string | undefined): KubeConfig {
  const paths = env.KUBECONFIG ? env.KUBECONFIG.split(delimiter) : [join(homeDir(env), ".kube", "config")];
  const files = paths.filter((path) => path && existsSync(path)).map((path) => readConfigFile(resolve(path), env));
  if (files.length === 0 && env.KUBERNETES_SERVICE_HOST && context === undefined) return inCluster(env);
  if (files.length === 0) {
    throw new BentoError("AUTH", `No Kubernetes cluster is configured: there is no kubeconfig at ${paths.join(", ")}`, {
      hint: "Set KUBECONFIG, or log in with your cluster's own tool so that kubectl works.",
    });
  }
  const config = new KubeConfig();
  // The library takes the first entry of each name, which is kubectl's rule too.
  config.loadFromOptions({
    clusters: files.flatMap((file) => file.clusters),
    users: files.flatMap((file) => file.users),
    contexts: files.flatMap((file) => file.contexts),
    currentContext: context ?? files.find((file) => file.currentContext)?.currentContext ?? "",
  });
  if (config.getCurrentCluster()) return config;
  const problem = config.currentContext
    ? `has no context ${JSON.stringify(config.currentContext)} with a cluster`
    : "has no current context";
  const known = config.contexts.map(({ name }) => name).join(", ") || "none";
  throw new BentoError("CONFIG", `The kubeconfig ${problem}`, {
    hint: `Choose one with BENTO_KUBE_CONTEXT or \`kubectl config use-context\`. Contexts: ${known}.`,
  });
}

function readConfigFile(path: string, env: Env): KubeConfig {
  const config = new KubeConfig();
  const text = readUserText(path) ?? "";
  try {
    // Without prettyErrors no line of the file, which holds credentials, gets into the message.
    const raw = parse(text, { prettyErrors: false, merge: true }) ?? {};
    config.loadFromString(JSON.stringify(raw));
    config.makePathsAbsolute(dirname(path));
    config.users = config.users.map((user, index) => adaptUser(user, raw.users[index].user?.tokenFile, path, env));
    return config;
  } catch (cause) {
    throw new BentoError("CONFIG", `${path} is not a valid kubeconfig: ${messageOf(cause)}`);
  }
}

/** Adds what kubectl does and the library does not: `tokenFile`, and plugins that are relative to the kubeconfig. */
function adaptUser(user: User, tokenFile: string | undefined, configPath: string, env: Env): User {
  const dir = dirname(configPath);
  if (tokenFile) return { ...user, authProvider: tokenFileProvider(resolve(dir, tokenFile)) };
  if (!user.exec?.command) return user;
  const command: string = /[/\\]/.test(user.exec.command) ? resolve(dir, user.exec.command) : user.exec.command;
  const request = { apiVersion: user.exec.apiVersion, kind: "ExecCredential", spec: { interactive: false } };
  const variables = Object.entries({ ...env, KUBERNETES_EXEC_INFO: JSON.stringify(request) });
  const pluginEnv = [...variables.map(([name, value]) => ({ name, value })), ...(user.exec.env ?? [])];
  return { ...user, exec: { ...user.exec, command, env: pluginEnv } };
}

/** Read again every minute, since the kubelet rotates such tokens. */
function tokenFileProvider(tokenFile: string): User["authProvider"] {
  return { name: "tokenFile", config: { tokenFile } };
}

function inCluster(env: Env): KubeConfig {
  const tokenFile = join(SERVICE_ACCOUNT_DIR, "token");
  if (!existsSync(tokenFile)) {
    throw new BentoError("AUTH", `This pod has no service account token at ${tokenFile}`, {
      hint: "Give it a service account with automountServiceAccountToken, or set KUBECONFIG.",
    });
  }
  const host = env.KUBERNETES_SERVICE_HOST ?? "";
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${env.KUBERNETES_SERVICE_PORT ?? 443}`;
  const namespace = readFileSync(join(SERVICE_ACCOUNT_DIR, "namespace"), "utf8").trim();
  const name = "in-cluster";
  const config = new KubeConfig();
  config.loadFromOptions({
    clusters: [{ name, server, caFile: join(SERVICE_ACCOUNT_DIR, "ca.crt"), skipTLSVerify: false }],
    users: [{ name, authProvider: tokenFileProvider(tokenFile) }],
    contexts: [{ name, cluster: name, user: name, namespace }],
    currentContext: name,
  });
  return config;
}
