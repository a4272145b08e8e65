// The package's public interface. Whatever is exported here is kept: see docs/library.md.

export { loadEngine } from "./controller/engine/load.ts";
export { type DrainedSandbox, type DrainOptions, drain } from "./controller/fleet/drain.ts";
export { type StartFromOptions, type StartFromResult, startFrom } from "./controller/fleet/start-from.ts";
export { type MigrateResult, migrate } from "./controller/migration/migrate.ts";
export type { MigrateOptions } from "./controller/migration/plan.ts";
export { type Diff, type DiffOptions, diff } from "./core/checkpoint/diff/diff.ts";
export { type Status, type StatusOptions, status } from "./core/checkpoint/diff/status.ts";
export { type ForkOptions, type ForkResult, fork } from "./core/checkpoint/fork.ts";
export { open } from "./core/checkpoint/open/open.ts";
export type { OpenOptions, OpenResult } from "./core/checkpoint/open/types.ts";
export { type Inspection, type InspectOptions, inspect } from "./core/checkpoint/read/inspect.ts";
export { save } from "./core/checkpoint/save/save.ts";
export type { SaveOptions, SaveResult } from "./core/checkpoint/save/types.ts";
export { BentoError, type ErrorCode } from "./core/errors.ts";
export { type GcOptions, type GcResult, gc } from "./core/history/gc.ts";
export { type History, list } from "./core/history/list.ts";
export type { CheckpointSummary } from "./core/history/tags.ts";
export { type VerifyOptions, type VerifyResult, verify } from "./core/history/verify.ts";
export type { Env, Operation, Progress } from "./core/operation.ts";
export {
  type PullOptions,
  type PullResult,
  type PushOptions,
  type PushResult,
  pull,
  push,
} from "./core/sync/sync.ts";
export { version } from "./core/version.ts";
export { type ConformanceCheck, type ConformanceOptions, conformanceSuite } from "./providers/conformance.ts";
export { throughSpawn } from "./providers/process.ts";
export type {
  Architecture,
  Capabilities,
  Engine,
  ExecOptions,
  ExecResult,
  Launch,
  Port,
  Provider,
  ProviderDefinition,
  Sandbox,
  SandboxInfo,
  SandboxProcess,
  SandboxSpec,
} from "./providers/provider.ts";
