import type { V1PodTemplateSpec } from "@kubernetes/client-node";
import { BentoError } from "../../core/errors.ts";
import { readUserText } from "../../core/fs/text.ts";
import type { Env } from "../../core/operation.ts";
import { badOption, secondsOption } from "../cloud/options.ts";
import { DEFAULT_GRACE_SECONDS } from "./containers.ts";
import { parseManifests, podTemplateIn } from "./documents.ts";
import { amountOf } from "./quantity.ts";
import { DEFAULT_START_TIMEOUT_SECONDS } from "./wait.ts";

const KINDS = ["Pod", "StatefulSet", "Sandbox"] as const;
const TIMES = { min: 1, max: 24 * 60 * 60 };
/** A template is a file on one machine, and a timeout belongs to one command. */
const INHERITED = ["kind", "storage", "engine-image", "grace", "cpu", "memory"];

export interface PodOptions {
  kind: (typeof KINDS)[number];
  template: V1PodTemplateSpec;
  engineImage: string | undefined;
  storage: string | undefined;
  /** The workload's requests, which are also its limits. */
  resources: Record<string, string>;
  graceSeconds: number;
  timeoutSeconds: number;
}

export function parseOptions(options: Readonly<Record<string, string>>, env: Env): PodOptions {
  // A plain pod owns its claim, so the files would go with it.
  const wanted = options.kind ?? (options.storage === undefined ? "pod" : "statefulset");
  const kind = KINDS.find((known) => known.toLowerCase() === wanted.toLowerCase());
  if (!kind) throw badOption("kind", options.kind ?? "", "pod, statefulset or sandbox");
  const { storage } = options;
  if (storage !== undefined && !/^\d+(\.\d+)?[MGT]i?$/.test(storage))
    throw badOption("storage", storage, "a size such as 20Gi");
  const engineImage = options["engine-image"] || env.BENTO_ENGINE_IMAGE || undefined;
  if (kind !== "Pod" && !engineImage && !storage) {
    throw new BentoError("USAGE", `The pod that a ${kind} starts after an eviction would have no engine`, {
      hint: "Name an image with --option engine-image=IMAGE, or keep the files with --option storage=SIZE.",
    });
  }
  const template = options.template === undefined ? {} : readTemplate(options.template);
  return {
    kind,
    template,
    engineImage,
    storage,
    resources: { ...amountOption(options, "cpu", "2 or 500m"), ...amountOption(options, "memory", "4Gi") },
    graceSeconds:
      secondsOption(options, "grace", TIMES) ?? template.spec?.terminationGracePeriodSeconds ?? DEFAULT_GRACE_SECONDS,
    timeoutSeconds: secondsOption(options, "timeout", TIMES) ?? DEFAULT_START_TIMEOUT_SECONDS,
  };
}

export function inheritedOptions(options: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(options).filter(([name]) => INHERITED.includes(name)));
}

function amountOption(options: Readonly<Record<string, string>>, name: string, example: string) {
  const amount = options[name];
  if (amount === undefined) return {};
  // A memory of 512 is that many bytes, and one of 512m half a byte.
  if (amountOf(amount) >= (name === "memory" ? 1e6 : 1e-3)) return { [name]: amount };
  throw badOption(name, amount, `an amount such as ${example}`);
}

function readTemplate(file: string): V1PodTemplateSpec {
  const text = readUserText(file);
  if (text === undefined) throw new BentoError("NOT_FOUND", `The pod template ${file} does not exist`);
  const templates = parseManifests(text, file).flatMap((document) => {
    const object = document.toJS();
    return podTemplateIn({ kind: "Pod", ...object }, file)?.template ?? [];
  });
  if (templates[0] && templates.length === 1) return templates[0];
  throw new BentoError("CONFIG", `${file} holds ${templates.length} pod templates instead of one`, {
    hint: "Give a Pod, or just its `metadata` and `spec`.",
  });
}
