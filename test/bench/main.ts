// npm run bench -- [--only local,pushes,…] [--runs N] [--scale N] [--saves N] [--builds binary,node] [--go-bento PATH]
// Prints a Markdown table. docs/benchmarks.md has the method.

import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { repoRoot } from "../support/builds.ts";
import { readServices } from "../support/services/lifecycle.ts";
import { findTool } from "../support/services/processes.ts";
import { busyMigration, sidecarRows } from "./busy-database.ts";
import { CHANGES, smallChange, sparseFile, wornFile } from "./changes.ts";
import { aging, largeFile, longHistory, transcripts } from "./growth.ts";
import { local } from "./local.ts";
import { lookingIn } from "./looking-in.ts";
import { type Bench, formatRow, fresh, type Row, storeOf } from "./measure.ts";
import { migration } from "./migration.ts";
import { pushes } from "./pushes.ts";
import { sidecar } from "./sidecar.ts";
import { system } from "./system.ts";
import { installDependencies, makeWorkspace } from "./workspace.ts";

const { values } = parseArgs({
  options: {
    only: { type: "string" },
    runs: { type: "string", default: "3" },
    scale: { type: "string", default: "1" },
    saves: { type: "string", default: "1000" },
    builds: { type: "string", default: "binary,node" },
    "go-bento": { type: "string" },
  },
});
const dependencies = join(repoRoot, ".bench", "dependencies");
const services = process.env.BENTO_TEST_SERVICES ? readServices(process.env.BENTO_TEST_SERVICES) : undefined;

if (!services) {
  installDependencies(dependencies);
  const self = [process.execPath, fileURLToPath(import.meta.url), ...process.argv.slice(2)];
  const script = (...args: string[]) => spawnSync(process.execPath, args, { cwd: repoRoot, stdio: "inherit" }).status;
  process.exit(script("scripts/build.ts") || (script("scripts/test.ts", "--exec", ...self) ?? 1));
}

const missingTools = ["restic", "pigz", "git", "time", "sqlite3"].filter((tool) => !findTool(tool));
if (missingTools.length > 0) throw new Error(`The benchmark needs these programs: ${missingTools.join(", ")}`);

const root = mkdtempSync(join(tmpdir(), "bento-bench-"));
const bench: Bench = {
  root,
  app: join(root, "app"),
  runs: Number(values.runs),
  builds: values.builds.split(","),
  goBento: values["go-bento"] && resolve(process.env.INIT_CWD ?? ".", values["go-bento"]),
  env: {
    HOME: fresh(join(root, "home")),
    PATH: process.env.PATH ?? "",
    DOCKER_HOST: `unix://${join(services.dir, "docker.sock")}`,
    BENTO_PLAINHTTP: "1",
  },
};
const registry = `${services.gateway}:${services.registryPort}`;

interface Section {
  needs?: string[];
  /** It makes its own files, instead of using the benchmark's workspace. */
  empty?: boolean;
  /** Instead of `--scale`. */
  scale?: number;
  rows(): Iterable<Row> | AsyncIterable<Row>;
}

const busy = (route: "relay" | "registry", slow: boolean): Section => ({
  needs: ["docker", "registry"],
  empty: true,
  rows: () => busyMigration(bench, registry, route, slow),
});

const sections: Record<string, Section> = {
  local: { rows: () => local(bench) },
  pushes: { needs: ["registry"], rows: () => pushes(bench, registry) },
  "pushes-x10": { needs: ["registry"], scale: 10, rows: () => pushes(bench, registry, " at ten times the size") },
  migration: { needs: ["docker", "registry"], rows: () => migration(bench, registry) },
  "looking-in": { needs: ["docker"], empty: true, rows: () => lookingIn(bench) },
  system: { needs: ["docker", "registry"], empty: true, rows: () => system(bench, registry) },
  sidecar: { rows: () => sidecar(bench) },
  transcripts: { rows: () => transcripts(bench) },
  large: { rows: () => largeFile(bench) },
  history: { rows: () => longHistory(bench) },
  ...Object.fromEntries(
    Object.entries(CHANGES).map(([name, change]) => [
      name,
      { empty: !!change.make, rows: () => smallChange(bench, change) },
    ]),
  ),
  sparse: { empty: true, rows: () => sparseFile(bench) },
  "sidecar-rows": { needs: ["registry"], empty: true, rows: () => sidecarRows(bench, registry) },
  "busy-relay": busy("relay", false),
  "busy-registry": busy("registry", false),
  "slow-relay": busy("relay", true),
  "slow-registry": busy("registry", true),
  worn: { empty: true, rows: () => wornFile(bench, Number(values.saves)) },
  aging: { rows: () => aging(bench, Number(values.saves)) },
};

try {
  console.log(`${availableParallelism()} cores of ${cpus()[0].model}; medians of ${bench.runs} runs or more\n`);
  console.log("| Work | `dist/bento` | `dist/cli.js` | Peer | Ratio | Target |\n|---|---|---|---|---|---|");
  for (const name of values.only?.split(",") ?? Object.keys(sections)) {
    const section = sections[name];
    if (!section) throw new Error(`No section ${name}. There are: ${Object.keys(sections).join(", ")}`);
    const missing = section.needs?.map((need) => services.missing[need]).find(Boolean);
    if (missing) {
      console.error(`Skipped ${name}: ${missing}`);
      continue;
    }
    fresh(bench.app);
    if (!section.empty) makeWorkspace(dependencies, bench.app, section.scale ?? Number(values.scale));
    rmSync(join(root, "shadow.git"), { recursive: true, force: true });
    for (const build of ["binary", "node"]) fresh(storeOf(bench, build));
    for await (const row of section.rows()) {
      // The targets are set for the workspace at its own size.
      console.log(formatRow(values.scale === "1" ? row : { ...row, target: undefined }));
    }
  }
} finally {
  rmSync(root, { recursive: true, force: true });
}
