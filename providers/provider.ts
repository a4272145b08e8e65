import type { Readable, Writable } from "node:stream";
import type { Operation } from "../core/operation.ts";

/**
 * The contract between the controller and a place that runs sandboxes. A provider starts machines, runs commands and
 * moves files. All workspace logic runs in the engine inside the sandbox, which needs Linux and `/bin/sh`.
 *
 * Every method throws `BentoError`, obeys `operation.signal`, and reads its settings from `operation.env`.
 */
export interface ProviderDefinition {
  /** The `docker` of `docker://NAME`. */
  readonly scheme: string;
  /** What the segment before a sandbox's name is called, such as `NAMESPACE`. Absent when addresses have none. */
  readonly scope?: string;
  /** The keys that `--option KEY=VALUE` accepts for a new sandbox, each with one line of help. */
  readonly options: Readonly<Record<string, string>>;
  readonly capabilities: Capabilities;
  /** What a new sandbox runs when no image is named, if not `DEFAULT_IMAGE`. */
  readonly defaultImage?: string;
  /**
   * Answers if a sandbox, the existing one or a new one with these options, is bound to lose its files and rely on its
   * remote. It is then refused a login that expires. The answer says how to keep the files instead, and may be empty.
   */
  needsRemote?(options: Readonly<Record<string, string>>, existing: SandboxInfo | undefined): string | undefined;
  /** Loads the SDK and the credentials. Makes no request. */
  connect(scope: string | undefined, operation: Operation): Promise<Provider>;
}

export interface Capabilities {
  /** `upload` and `download` are fast enough for a workspace. Without this, a migration needs a registry. */
  readonly relay: boolean;
  /** Sandboxes are apart from the user's machine: they run a workload, which may be frozen, and receive approvals. */
  readonly isolated: boolean;
  /** Images are OCI references, so they carry over between providers. */
  readonly ociImages: boolean;
}

export interface Provider {
  /** Proves that the service answers and accepts the credentials. Returns one line on what was reached. */
  check(operation: Operation): Promise<string>;
  /** Throws when sandboxes can never reach the registry at `host[:port]`. Runs before anything changes. */
  checkRegistry?(host: string, operation: Operation): Promise<void>;
  /** What `Sandbox.variables` will give for a new sandbox with these options. */
  variablesFor?(options: SandboxSpec["options"]): string[];
  /** Finds a sandbox, running or stopped, whoever created it. */
  find(name: string, operation: Operation): Promise<Sandbox | undefined>;
  /** Every sandbox in the scope, whoever created it. */
  list(operation: Operation): Promise<SandboxInfo[]>;
  /**
   * Returns once `exec` works, with the workload not yet started. Fails when the name is taken. A failed or aborted
   * call leaves nothing behind.
   */
  create(spec: SandboxSpec, operation: Operation): Promise<Sandbox>;
}

export interface SandboxInfo {
  readonly name: string;
  readonly state: "running" | "stopped";
  readonly labels: Readonly<Record<string, string>>;
  readonly image?: string;
  /** A digest that is the same for two sandboxes of this provider only if their image is. */
  readonly imageId?: string;
  /** The workspace's path, where the provider knows it. An address's own path wins. */
  readonly workspace?: string;
  /** When the provider will end the sandbox without a signal. */
  readonly deadline?: Date;
  /** Stopping the sandbox deletes its files. */
  readonly ephemeral?: boolean;
  /** The options that a sandbox which replaces this one, at the same provider, should be created with. */
  readonly options?: Readonly<Record<string, string>>;
  /** The ports that it publishes. */
  readonly ports?: readonly Port[];
  /** The workload, where the provider runs it and the sidecar does not. */
  readonly command?: readonly string[];
  /** Variables that a sidecar needs in this sandbox. They are added to those of each launch. */
  readonly sidecarEnv?: Readonly<Record<string, string>>;
  /** The provider starts an ended workload again, so a migration leaves it frozen instead. */
  readonly restartsWorkload?: boolean;
}

export interface Sandbox {
  /** As it was when the sandbox was found, created or started. */
  readonly info: SandboxInfo;
  /** Where to look for the engine first and to install it, if not in the usual places. Its launcher is `bin/bento`. */
  readonly engineDir?: string;
  /** How to run an engine that is known to be there. Nothing is looked for or installed then. */
  readonly engineCommand?: readonly string[];

  /**
   * Runs a command as the workload's user, with that user's HOME, for as long as it takes. Arguments are passed as they
   * are, with no shell. A non-zero exit is a result; a command whose status is unknown is an error.
   */
  exec(command: readonly string[], options: ExecOptions): Promise<ExecResult>;
  /** Like `exec`, with streams. The controller then keeps one engine process open, which shortens the pause. */
  spawn?(command: readonly string[], operation: Operation): Promise<SandboxProcess>;
  /** Like `spawn`, where streams carry only ASCII lines. Terminals and port forwarding need one of the two. */
  spawnText?(command: readonly string[], operation: Operation): Promise<SandboxProcess>;
  /** Where there is neither: the line with which the provider's own tool runs `command` on a terminal. */
  terminalCommand?(command: readonly string[]): string;
  /** Where a port is reached from outside, if it is published. Absent when the provider publishes none. */
  publishedAt?(port: number): string | undefined;
  /** Copies a local file in, in bounded memory. The parent directory exists. The copy belongs to `exec`'s user. */
  upload(localFile: string, sandboxFile: string, operation: Operation): Promise<void>;
  /** Copies a file out, in bounded memory. */
  download(sandboxFile: string, localFile: string, operation: Operation): Promise<void>;
  /** Replaces the usual installation: `upload` of the archive, then `tar`. `dir/bin/bento` must run afterwards. */
  installEngine?(engine: Engine, dir: string, context: InstallContext): Promise<void>;

  /**
   * Starts the sidecar and the workload, where the provider's own service has to. Returns false to leave that to the
   * engine, as when the method is absent. Part of the pause.
   */
  launch?(launch: Launch, operation: Operation): Promise<boolean>;
  /** The names of the variables that the provider gives the workload, without the image's and its own. */
  variables?(operation: Operation): Promise<string[]>;
  /** Called once after the pause. From now on, a sandbox that boots afresh should restore itself and run. */
  handedOver?(handOver: { readonly digest: string; readonly launch: Launch }, operation: Operation): Promise<void>;
  /** Called once on a source whose workload has moved away. From now on, it must not come back by itself. */
  released?(operation: Operation): Promise<void>;
  /** Stops the first process from outside: nothing inside its PID namespace can. The engine continues it. */
  freezeInit?(operation: Operation): Promise<void>;

  /** Makes a stopped sandbox run. Throws if the files at `workspace` did not survive the stop. */
  start(operation: Operation & { readonly workspace?: string }): Promise<Sandbox>;
  /** Undoes this object's `start`, also one that failed: the sandbox is as it was found. Absent: `stop` does that. */
  putBack?(operation: Operation): Promise<void>;
  /** Asks for at least ten more minutes, and gives the deadline that the provider has really set. */
  extend?(operation: Operation): Promise<{ readonly deadline: Date; readonly keepsFiles: boolean }>;
  /** Gives a temporary sandbox with a stopped one's files, without running its workload. The caller destroys it. */
  clone?(operation: Operation & { readonly workspace?: string }): Promise<Sandbox>;
  /** Ends every process: politely, or at once with `kill`. Does nothing to a stopped sandbox. */
  stop(operation: Operation & { readonly kill?: boolean }): Promise<void>;
  /** Deletes the sandbox and whatever `create` made for it. Does nothing if it is gone. */
  destroy(operation: Operation): Promise<void>;
}

export interface InstallContext extends Operation {
  /** A repository through which the engine may travel. */
  readonly registry?: string;
  /** The sandbox may get this machine's own login for it. */
  readonly shareLogin?: boolean;
}

export interface ExecOptions extends Operation {
  /** Text of at most `MAX_STDIN_BYTES`, then end of file. It may hold credentials: keep it out of arguments and logs. */
  readonly stdin?: string;
}

/** Output is UTF-8 text. Binary data goes through `upload` and `download`. */
export interface ExecResult {
  readonly exitCode: number;
  readonly stdout: string;
  readonly stderr: string;
}

export interface SandboxProcess {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Waits for the end of the output, which must be read, and gives the exit code. */
  wait(): Promise<number>;
}

export interface SandboxSpec {
  readonly name: string;
  /** Absent: the provider's documented default. */
  readonly image?: string;
  /** Absent: the provider's default, which it reports in `info.workspace`, or else the engine's. */
  readonly workspace?: string;
  /** Valid as Kubernetes labels. `find` and `list` must report them. */
  readonly labels: Readonly<Record<string, string>>;
  /** Only keys that the definition declares. */
  readonly options: Readonly<Record<string, string>>;
  /** To be published, by providers that can. */
  readonly ports?: readonly Port[];
  /** What will run, for providers whose sandboxes cannot be changed later. */
  readonly launch: Launch;
  /** For providers that need the engine before the sandbox boots. */
  engine(architecture: Architecture): Promise<Engine>;
}

/** A TCP port of a sandbox, and where it is reached from outside. */
export interface Port {
  readonly port: number;
  /** Default: loopback. */
  readonly host?: string;
  /** Absent or 0: any free one. */
  readonly hostPort?: number;
}

/** How a sandbox runs once it has its files. Everything but `command` and `remote` may hold secrets. */
export interface Launch {
  /** The workload. Absent: the sandbox idles. */
  readonly command?: readonly string[];
  /** The workload's environment. */
  readonly env: Readonly<Record<string, string>>;
  /** The repository that the sidecar pushes to and restores from. */
  readonly remote?: string;
  /** `BENTO_*` variables for `bento sidecar`, among them its remote and its key. */
  readonly sidecarEnv: Readonly<Record<string, string>>;
  /** The text of a Docker `config.json` with the credentials for `remote`. */
  readonly dockerConfig?: string;
}

export type Architecture = "x64" | "arm64";

/** The engine for one architecture, with all that it needs to run on any Linux. */
export interface Engine {
  /** Paths are relative to the directory it is installed in, which can be any. The launcher is `bin/bento`. */
  readonly files: readonly { readonly path: string; readonly source: string; readonly mode: number }[];
  /** The same files as a local tar.gz, made once and cached. */
  archive(): Promise<{ readonly file: string; readonly sha256: string; readonly size: number }>;
}

export const MAX_STDIN_BYTES = 512 * 1024;
/** A provider may fail a command that prints more: a sandbox must not be able to exhaust the controller's memory. */
export const MAX_OUTPUT_BYTES = 16 * 1024 * 1024;
/** Marks the sandboxes that `sandbox ls` and `drain` select by default. Its value is `true`. */
export const MANAGED_LABEL = "dev.bento.managed";
export const DEFAULT_WORKSPACE = "/workspace";
export const DEFAULT_ENGINE_DIR = "/opt/bento";
/** For providers with `ociImages`, when neither `--image` nor the source names one. */
export const DEFAULT_IMAGE = "debian:stable-slim";
