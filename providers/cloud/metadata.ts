/** What bento notes in a cloud sandbox's metadata, beside its labels. */
export const metadataKeys = {
  /** E2B sandboxes have only an id. */
  name: "dev.bento.name",
  workspace: "dev.bento.workspace",
  /** Unique to one `create`, so that it can find what it made when the service's answer was lost. */
  creation: "dev.bento.creation",
  /** The seconds that an E2B sandbox was given, which a resume gives it again. */
  timeout: "dev.bento.timeout",
  /** The Fly volume that was made for this Machine, and goes with it. */
  volume: "dev.bento.volume",
} as const;

const reserved: ReadonlySet<string> = new Set(Object.values(metadataKeys));

export function labelsOf(metadata: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(metadata).filter(([key]) => !reserved.has(key)));
}
