// What bento notes on the pod, StatefulSet or Sandbox of a sandbox that it created.
import * as z from "zod/mini";
import type { Subject } from "./resources.ts";

export const ANNOTATIONS = {
  /** The name of its Secret. Only the sandboxes that bento created have this. */
  secret: "dev.bento.secret",
  /** The options that a sandbox which replaces it inherits, as JSON. */
  options: "dev.bento.options",
  /** The workload's command, as JSON. */
  command: "dev.bento.command",
} as const;

type Name = keyof typeof ANNOTATIONS;

export function annotationOf({ metadata }: Subject, name: Name): string | undefined {
  return metadata.annotations?.[ANNOTATIONS[name]];
}

/** Undefined if it is absent, or if someone has edited it into something else. */
export function jsonAnnotationOf<T>(subject: Subject, name: Name, schema: z.ZodMiniType<T>): T | undefined {
  try {
    return z.parse(schema, JSON.parse(annotationOf(subject, name) ?? ""));
  } catch {
    return undefined;
  }
}
