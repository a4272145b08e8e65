// A workspace with every kind of repository, and seeded scripts of the usual git commands to run in it.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { commit, fsckErrors, git } from "./git.ts";

/** Relative to the workspace. */
export const REPOSITORIES = [".", "nested", "sub", "hub.git", "tree", "shallow", "partial", "borrower"];

export function makeRepositories(dir: string, elsewhere: string): void {
  const library = join(elsewhere, "library");
  commit(library, { lib: "1" });
  commit(dir, { f: "0", ".gitignore": [...REPOSITORIES.slice(1), "brief", "bento.yaml", "!sub"].join("\n") });
  commit(join(dir, "nested"), { f: "0" });
  git(dir, "submodule", "add", "-q", library, "sub");
  commit(dir, { f: "1" });
  git(dir, "clone", "-q", "--bare", "--no-hardlinks", ".", "hub.git");
  git(join(dir, "hub.git"), "config", "uploadpack.allowFilter", "true");
  git(dir, "worktree", "add", "-q", "-b", "tree", "tree");
  git(dir, "clone", "-q", "--depth=1", `file://${dir}/hub.git`, "shallow");
  git(dir, "clone", "-q", "--filter=blob:none", `file://${dir}/hub.git`, "partial");
  git(dir, "clone", "-q", "--shared", library, "borrower");
}

/** What `git fsck` objects to in any of them. */
export function repositoryErrors(dir: string, repositories = REPOSITORIES): string[] {
  const brief = existsSync(join(dir, "brief/.git")) ? ["brief"] : [];
  return [...repositories, ...brief].flatMap((path) => {
    const errors = fsckErrors(join(dir, path));
    return errors ? `${path}: ${errors}` : [];
  });
}

const COMMIT = "echo $N >f$((N % 3)); git add -A; git commit -qm $N";
// Deleting or cutting off commits that a commit graph lists makes fsck fail where git ran, too. Only gc rewrites the graph.
const NO_GRAPH = 'rm -rf "$(git rev-parse --git-path objects/info)"/commit-graph*';
const FORGET = "git reflog expire --expire=now --expire-unreachable=now --all";
const ANYWHERE = [
  COMMIT,
  COMMIT,
  COMMIT,
  `${COMMIT}; git commit -q --amend -m again`,
  `${COMMIT}; git reset -q --hard HEAD~; ${FORGET}; ${NO_GRAPH}; git prune`,
  `${COMMIT}; ${FORGET}; git gc -q --prune=now`,
  "git gc -q",
  `${NO_GRAPH}; git repack -qad`,
  "git repack -qd",
  "git pack-refs --all --prune",
  `${COMMIT}; echo s$N >>f$((N % 3)); git stash -q; git stash pop -q`,
  `${COMMIT}; echo s$N >>f$((N % 3)); git stash -q; git stash drop -q`,
  "git checkout -qb b$N; echo $N >g; git add g; git commit -qm g; git checkout -q -; git merge -q --no-ff -m m b$N; git branch -qD b$N",
  `git branch old$N; ${COMMIT}; git checkout -q old$N; echo $N >h; git add h; git commit -qm h; git rebase -q @{-1}; git checkout -q -; git branch -qD old$N`,
  "git branch x$N; git branch -m x$N y$N; git tag -f -a -m t t$((N % 4)); git branch -qD y$N",
  "git maintenance run --quiet --task=loose-objects --task=commit-graph --task=pack-refs",
  "git repack -qd; git maintenance run --quiet --task=incremental-repack",
];
const PARTICULAR = [
  "git push -qf hub.git HEAD:main",
  `git push -qf hub.git HEAD:main; cd shallow; ${NO_GRAPH}; git fetch -q --depth=1`,
  "git -C shallow fetch -q --deepen=1; git -C shallow gc -q",
  "git push -qf hub.git HEAD:main; git -C partial fetch -q; git -C partial reset -q --hard origin/main",
  "git -C partial gc -q",
  "git -C hub.git gc -q --prune=now",
  "git worktree add -q --detach brief; git worktree remove --force brief",
];

/** Shell commands, one step a line. They are to run one after another, from the workspace. */
export function gitSteps(random: { pick<T>(items: T[]): T; below(limit: number): number }, count: number): string[] {
  return Array.from({ length: count }, () => {
    const step =
      random.below(4) === 0
        ? random.pick(PARTICULAR)
        : `cd ${random.pick([".", ".", "nested", "sub", "tree", "borrower"])}; ${random.pick(ANYWHERE)}`;
    return `N=$((N + 1)); (${step})`;
  });
}
