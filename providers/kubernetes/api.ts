import { setTimeout as sleep } from "node:timers/promises";
import { HttpMethod, IsomorphicFetchHttpLibrary, type KubeConfig, RequestContext } from "@kubernetes/client-node";
import { backoffMs } from "../../core/backoff.ts";
import { BentoError, messageOf, toBentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";

/** One namespace of one cluster. */
export interface Cluster {
  readonly config: KubeConfig;
  readonly server: string;
  readonly namespace: string;
  /** Whether exec can close a command's input, which takes protocol v5. Known after the first exec. */
  halfCloses?: boolean;
}

export interface ApiRequest {
  /** Completes "Cannot …", such as "create pod one". */
  action: string;
  method?: keyof typeof HttpMethod;
  path: string;
  query?: Record<string, string>;
  body?: object;
}

export const REQUEST_TIMEOUT_MS = 30_000;
export const MAX_ATTEMPTS = 5;
const BACKOFF = { firstMs: 200, longestMs: 30_000 };

/**
 * Sends JSON as it is, with the library's transport and credentials. Its generated methods would silently drop every
 * field of a user's template that is newer than the library, or misspelt.
 */
export async function request<T>(cluster: Cluster, call: ApiRequest, operation: Operation): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const { status, text, retryAfter } = await send(cluster, call, operation);
    if (status < 300) return parseReply(cluster, call, text);
    // A 429 was not carried out. A create that met a 5xx may have been.
    const retryable = status === 429 || (status >= 500 && call.method !== "POST");
    if (!retryable || attempt === MAX_ATTEMPTS) throw refusal(call.action, status, statusMessage(text));
    await backOff(attempt, operation, retryAfter);
  }
}

/** Undefined when the object, or its whole kind, does not exist. */
export async function unlessMissing<T>(reply: Promise<T>): Promise<T | undefined> {
  try {
    return await reply;
  } catch (error) {
    if (error instanceof BentoError && error.code === "NOT_FOUND") return undefined;
    throw error;
  }
}

export function backOff(attempt: number, operation: Operation, retryAfter?: string): Promise<void> {
  const asked = Number(retryAfter) * 1000;
  return pause(asked >= 0 ? Math.min(asked, BACKOFF.longestMs) : backoffMs(attempt, BACKOFF), operation);
}

export async function pause(delayMs: number, { signal }: Operation): Promise<void> {
  await sleep(delayMs, undefined, { signal }).catch((error) => Promise.reject(toBentoError(error)));
}

async function send(cluster: Cluster, call: ApiRequest, { signal }: Operation) {
  const context = new RequestContext(cluster.server + call.path, HttpMethod[call.method ?? "GET"]);
  for (const [name, value] of Object.entries(call.query ?? {})) context.setQueryParam(name, value);
  context.setHeaderParam("Accept", "application/json");
  if (call.body) {
    context.setHeaderParam("Content-Type", `application/${call.method === "PATCH" ? "merge-patch+json" : "json"}`);
    context.setBody(JSON.stringify(call.body));
  }
  await cluster.config.applySecurityAuthentication(context).catch((cause) => {
    throw new BentoError("AUTH", `Cannot get credentials for ${cluster.server}: ${messageOf(cause).trim()}`, {
      hint: "Check that kubectl works with this context.",
      cause,
    });
  });
  const timeout = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  context.setSignal(signal ? AbortSignal.any([signal, timeout]) : timeout);
  try {
    const response = await new IsomorphicFetchHttpLibrary().send(context).toPromise();
    const text = await response.body.text();
    return { status: response.httpStatusCode, text, retryAfter: response.headers["retry-after"] };
  } catch (cause) {
    if (signal?.aborted) throw interrupted();
    throw unreachable(cluster, call.action, timeout.aborted ? "no answer in time" : messageOf(cause));
  }
}

function parseReply<T>(cluster: Cluster, call: ApiRequest, text: string): T {
  try {
    return JSON.parse(text);
  } catch {
    throw unreachable(cluster, call.action, "its answer is not JSON");
  }
}

function statusMessage(text: string): string {
  try {
    return String(JSON.parse(text).message ?? "");
  } catch {
    return text.slice(0, 200).trim();
  }
}

export function interrupted(): BentoError {
  return new BentoError("ABORTED", "Interrupted");
}

export function unreachable(cluster: Cluster, action: string, reason: string): BentoError {
  return new BentoError("NETWORK", `Cannot ${action}: no Kubernetes API at ${cluster.server} (${reason})`, {
    hint: "Check that kubectl reaches the cluster from here.",
  });
}

export const NAMESPACE_HINT = "`kubectl get namespaces` lists them, and `kubectl create namespace NAME` makes one.";
const RESOURCES = "with --option cpu=AMOUNT and --option memory=AMOUNT, or --option template=FILE";

/** The API answers 403 for every policy as well as for a missing permission, so only the words tell them apart. */
const POLICY_HINTS: [reason: RegExp, hint: string][] = [
  [/\bexceeded quota\b/, `Free some of the namespace's quota, or ask for less, ${RESOURCES}.`],
  [/\bfailed quota\b/, `The namespace's quota needs resources to be named. Name them ${RESOURCES}.`],
  [/(usage|ratio) per (Container|Pod|PersistentVolumeClaim)\b/, `Meet the namespace's LimitRange ${RESOURCES}.`],
  [
    /PodSecurity|admission webhook|AdmissionPolicy|security context constraint/,
    "Meet the cluster's policy with --option template=FILE.",
  ],
];
/** An admission plugin's refusal. The authorizer's has the same form, but names the user. */
const REFUSED_BY_ADMISSION = / is forbidden: (?!User ")/;

export function refusal(action: string, status: number, reason: string): BentoError {
  const message = `Cannot ${action}: ${reason || `HTTP ${status}`}`;
  const error = (code: BentoError["code"], hint?: string) => new BentoError(code, message, { hint });
  if (status === 401) return error("AUTH", "The cluster does not accept these credentials. Log in again.");
  const policy = status < 500 && POLICY_HINTS.find(([pattern]) => pattern.test(reason));
  if (policy) return error("PROVIDER", policy[1]);
  if (status === 403 && !REFUSED_BY_ADMISSION.test(reason)) {
    return error("AUTH", "Ask for the role in images/kubernetes/rbac.yaml in this namespace.");
  }
  if (status === 404) return error("NOT_FOUND", reason.startsWith("namespaces ") ? NAMESPACE_HINT : undefined);
  if (status === 409) return error("CONFLICT");
  if (status === 429) return error("PROVIDER", "The API server is limiting requests (HTTP 429). Try again later.");
  return error("PROVIDER");
}
