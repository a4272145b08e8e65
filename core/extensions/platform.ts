import type { Label } from "../format/label.ts";
import { currentEnvironment } from "../format/platform.ts";

/** Both platforms in words, if compiled code from the checkpoint's cannot run on this one. */
export function platformChange({ environment = {} }: Label): { from: string; to: string } | undefined {
  const here = currentEnvironment();
  const differs = (["os", "arch", "libc"] as const).some(
    (key) => environment[key] && here[key] && environment[key] !== here[key],
  );
  const words = ({ os, arch, libc }: typeof environment): string => `${os}/${arch}${libc ? ` (${libc})` : ""}`;
  return differs ? { from: words(environment), to: words(here) } : undefined;
}
