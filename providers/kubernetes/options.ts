import type { V1PodTemplateSpec } from "@kubernetes/client-node";
import { BentoError } from "../../core/errors.ts";
import { readUserText } from "../../core/fs/text.ts";
import type { Env } from "../../core/operation.ts";
import { badOption, secondsOption } from "../cloud/options.ts";
import { parseManifests, podTemplateIn } from "./documents.ts";
import { DEFAULT_GRACE_SECONDS } from "./sidecar.ts";
import { DEFAULT_START_TIMEOUT_SECONDS } from "./wait.ts";

const KINDS = ["Pod", "StatefulSet", "Sandbox"] as const;
const TIMES = { min: 1, max: 24 * 60 * 60 };

export interface PodOptions {
  kind: (typeof KINDS)[number];
  template: V1PodTemplateSpec;
  engineImage: string | undefined;
  storage: string | undefined;
  graceSeconds: number;
  timeoutSeconds: number;
}

export function parseOptions(options: Readonly<Record<string, string>>, env: Env): PodOptions {
  const kind = KINDS.find((known) => known.toLowerCase() === (options.kind ?? "pod").toLowerCase());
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
    graceSeconds:
      secondsOption(options, "grace", TIMES) ?? template.spec?.terminationGracePeriodSeconds ?? DEFAULT_GRACE_SECONDS,
    timeoutSeconds: secondsOption(options, "timeout", TIMES) ?? DEFAULT_START_TIMEOUT_SECONDS,
  };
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
