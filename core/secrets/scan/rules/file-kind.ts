/** Git's objects, also of a bare repository, its index and its refs. Masking one would corrupt the repository. */
const GIT_DATA =
  /\.git\/(?:(?:modules|worktrees)\/.+\/)?(?:(?:objects|refs|reftable)\/|(?:index|sharedindex\.\w+|packed-refs|HEAD)$)|(?:^|\/)objects\/(?:[\da-f]{2}\/[\da-f]{38,62}|pack\/pack-[\da-f]{40,64}\.\w+)$/;

/** Files full of `package-name: checksum`, where packages are named after vendors and tokens. */
const LOCKFILE = /(?:\.lock|\.lockfile|-lock\.(?:json|yaml)|shrinkwrap\.json|\.sum)$/;
const NEXT_MANIFEST =
  /(?:^|\/)(?:\.previewinfo|\.rscinfo|(?:preview-props|(?:prerender|server-reference|middleware)-manifest)\.js(?:on)?)$/;

const KINDS = [
  ["git-data", GIT_DATA],
  ["git-config", /(?:^|\/)\.git\/(?:.*\/)?config$/],
  ["lockfile", LOCKFILE],
  ["next-manifest", NEXT_MANIFEST],
  ["nuget-config", /nuget\.config$/i],
  ["php", /\.php$/],
  ["terraform", /\.(?:tf|hcl)$/i],
  ["yaml", /\.ya?ml$/i],
] as const;

/** All that the built-in rules know of a path. So their verdict on some bytes holds for every file of that kind. */
export type FileKind = (typeof KINDS)[number][0] | "other";

export function kindOf(path: string): FileKind {
  return KINDS.find(([, pattern]) => pattern.test(path))?.[0] ?? "other";
}
