import type { Finding } from "./rules/detector.ts";
import type { FileKind } from "./rules/file-kind.ts";

const OUTPUT_FOLDERS = [
  // Most toolchains
  "dist build out target obj coverage CMakeFiles cmake-build-[^/]+ bazel-[^/]+ _build _site",
  // JavaScript
  ".next .open-next .nuxt .output .svelte-kit .astro .angular .docusaurus .expo .turbo .vite .parcel-cache .cache",
  ".vercel/output .wrangler .serverless cdk.out storybook-static playwright-report",
  // Python
  "__pycache__ .tox .nox .mypy_cache .pytest_cache .ruff_cache htmlcov staticfiles site-packages [^/]+.egg-info",
  // Ruby and PHP
  "tmp/cache public/assets public/packs public/build var/cache bootstrap/cache storage/framework",
  // Others
  "bin/Debug bin/Release .gradle .dart_tool .build DerivedData Pods .terraform .stack-work dist-newstyle zig-out",
].flatMap((line) => line.replaceAll(".", "\\.").split(" "));

const GENERATED = new RegExp(
  `(?:^|/)(?:${OUTPUT_FOLDERS.join("|")})/|\\.(?:min\\.(?:js|css)|(?:[cm]?js|css)\\.map|tsbuildinfo|log)$`,
);

/** Whether a path is one that frameworks and compilers write to. Editing a secret out of it would not last. */
export function isGenerated(path: string): boolean {
  return GENERATED.test(path);
}

const NEXT_KEY_NAME = /(?:preview_?mode_?signing|encryption)[._]?key\\*": ?\\*"$/i;

/** Whether a finding is one of the keys that Next.js makes up for a build, and needs in order to serve it. */
export function isBuildKey(bytes: Buffer, kind: FileKind, { ruleId, start }: Finding): boolean {
  if (ruleId !== "generic-api-key" || kind !== "next-manifest") return false;
  return NEXT_KEY_NAME.test(bytes.toString("latin1", Math.max(0, start - 60), start));
}
