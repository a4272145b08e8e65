// Files that only say "a process is at work here". The process does not travel with a checkpoint, and its tool
// would refuse to start beside the file. Locks that the kernel holds, such as Cargo's, end with their process.

const LOCK_FILES = [
  // Mercurial and Sapling, Bazaar
  String.raw`\.(?:hg|sl)/(?:wlock|store/lock)`,
  String.raw`\.bzr/(?:branch|checkout|repository)/lock/held`,
  // PostgreSQL, MySQL, H2, Derby
  String.raw`postmaster\.pid|\.s\.PGSQL\.\d+\.lock|mysql[dx]?\.sock\.lock|[^/]+\.lock\.db|db(?:ex)?\.lck`,
  // Rails, Play, Celery
  String.raw`tmp/pids/server\.pid|RUNNING_PID|celerybeat\.pid`,
  // Chromium and Electron profiles
  "Singleton(?:Lock|Cookie|Socket)",
  // Snakemake, DVC, Pulumi
  String.raw`\.snakemake/locks/[^/]+\.lock|\.dvc/tmp/rwlock|\.pulumi/locks/.+\.json`,
  // LibreOffice
  String.raw`\.~lock\.[^/]+#`,
];

const LOCK_FILE = new RegExp(`(?:^|/)(?:${LOCK_FILES.join("|")})$`);
/** Spares most paths the longer pattern. */
const MAY_BE_LOCK = /lock|lck|pid|Singleton/i;

export function isLockFile(path: string): boolean {
  return MAY_BE_LOCK.test(path) && LOCK_FILE.test(path);
}
