import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { BentoError } from "../core/errors.ts";
import { type Operation, operationOf } from "../core/operation.ts";
import {
  MANAGED_LABEL,
  MAX_STDIN_BYTES,
  type Provider,
  type ProviderDefinition,
  type Sandbox,
  type SandboxSpec,
} from "./provider.ts";

const PUBLISHED_PORT = 8080;

export interface ConformanceOptions extends Operation {
  definition: ProviderDefinition;
  scope?: string;
  /** Needs `/bin/sh` and the usual small tools, such as busybox has. */
  image?: string;
  options?: SandboxSpec["options"];
  /** Usually `loadEngine`. */
  engine: SandboxSpec["engine"];
}

export interface ConformanceCheck {
  readonly name: string;
  /** Rejects when the provider breaks the contract. */
  run(): Promise<void>;
}

interface Subject {
  provider: Provider;
  sandbox: Sandbox;
  spec: SandboxSpec;
  isolated: boolean;
  /** Whether transfers are meant to be fast. */
  relay: boolean;
  operation: Operation;
  /** A folder on this machine. */
  localDir: string;
  /** Runs a script that must succeed, and returns its output. */
  shell(script: string, ...args: string[]): Promise<string>;
}

/**
 * The provider contract as checks for any test framework. They share one sandbox: run them one at a time in their
 * order, then call `cleanUp`. `prepare` is first called when a check runs.
 */
export function conformanceSuite(prepare: () => ConformanceOptions | Promise<ConformanceOptions>): {
  checks: ConformanceCheck[];
  cleanUp(): Promise<void>;
} {
  let subject: Promise<Subject> | undefined;
  return {
    checks: Object.entries(CHECKS).map(([name, check]) => ({
      name,
      async run() {
        subject ??= Promise.resolve(prepare()).then(createSubject);
        await check(await subject);
      },
    })),
    async cleanUp() {
      const created = await subject?.catch(() => undefined);
      if (!created) return;
      rmSync(created.localDir, { recursive: true, force: true });
      await created.sandbox.destroy(created.operation);
    },
  };
}

async function createSubject(options: ConformanceOptions): Promise<Subject> {
  const operation = operationOf(options);
  const provider = await options.definition.connect(options.scope, operation);
  const spec: SandboxSpec = {
    name: `conformance-${randomBytes(4).toString("hex")}`,
    image: options.image,
    labels: { [MANAGED_LABEL]: "true", suite: "conformance" },
    options: options.options ?? {},
    ports: [{ port: PUBLISHED_PORT }],
    launch: { env: {}, sidecarEnv: {} },
    engine: options.engine,
  };
  const subject: Subject = {
    provider,
    spec,
    operation,
    ...options.definition.capabilities,
    sandbox: await provider.create(spec, operation),
    localDir: mkdtempSync(join(tmpdir(), "bento-conformance-")),
    async shell(script, ...args) {
      const result = await subject.sandbox.exec(["/bin/sh", "-c", script, "sh", ...args], operation);
      assert.equal(result.exitCode, 0, `${script}: ${result.stderr}`);
      return result.stdout;
    },
  };
  return subject;
}

const CHECKS: Record<string, (subject: Subject) => Promise<void>> = {
  async "says what it reaches"({ provider, operation }) {
    assert.match(await provider.check(operation), /\S/);
  },

  async "finds and lists what it created"({ provider, sandbox, spec, isolated, operation }) {
    const found = await provider.find(spec.name, operation);
    const listed = (await provider.list(operation)).find((info) => info.name === spec.name);
    for (const info of [sandbox.info, found?.info, listed]) {
      assert.equal(info?.name, spec.name);
      assert.equal(info.state, "running");
      if (isolated) assert.deepEqual({ ...info.labels, ...spec.labels }, { ...info.labels });
    }
  },

  async "finds nothing under another name"({ provider, spec, operation }) {
    assert.equal(await provider.find(`${spec.name}-absent`, operation), undefined);
    assert.equal(await provider.find(spec.name.slice(0, -1), operation), undefined);
  },

  async "refuses a name that is taken, and leaves its owner alone"({ provider, spec, operation, shell }) {
    await assert.rejects(provider.create(spec, operation), BentoError);
    assert.equal(await shell("echo alive"), "alive\n");
  },

  async "keeps output, errors and exit code apart"({ sandbox, operation }) {
    const result = await sandbox.exec(["/bin/sh", "-c", "echo out; echo err >&2; exit 42"], operation);
    assert.deepEqual({ ...result }, { exitCode: 42, stdout: "out\n", stderr: "err\n" });
  },

  async "passes arguments without a shell"({ sandbox, operation }) {
    const args = ["two words", "", "it's", '"$HOME"', "$(echo no)", "`echo no`", "a;b|c&", "*", "x\ny", "\\", "ü😀"];
    const result = await sandbox.exec(["printf", "[%s]", ...args], operation);
    assert.equal(result.stdout, args.map((arg) => `[${arg}]`).join(""));
  },

  async "carries the largest input, and ends it"({ sandbox, operation }) {
    const stdin = "é1\n".repeat(MAX_STDIN_BYTES / 4);
    assert.ok((await sandbox.exec(["cat"], { ...operation, stdin })).stdout === stdin, "the text came back changed");
    assert.equal((await sandbox.exec(["cat"], operation)).stdout, "");
  },

  async "never takes a missing program or a killed one for a success"({ sandbox, operation }) {
    for (const command of [["/no/such/program"], ["/bin/sh", "-c", "kill -9 $$"]]) {
      const outcome = await sandbox.exec(command, operation).catch((error: unknown) => error);
      if (outcome instanceof Error) assert.ok(outcome instanceof BentoError);
      else assert.notEqual((outcome as { exitCode: number }).exitCode, 0);
    }
  },

  async "gives up on a command when aborted"({ sandbox, operation }) {
    await assert.rejects(sandbox.exec(["sleep", "20"], { ...operation, signal: AbortSignal.timeout(300) }));
  },

  async "streams, if it offers to"({ sandbox, operation }) {
    if (!sandbox.spawn) return;
    const child = await sandbox.spawn(["/bin/sh", "-c", 'read line; echo "$line"; read line; exit 3'], operation);
    child.stdin.write("first\n");
    const output = child.stdout[Symbol.asyncIterator]();
    assert.equal(String((await output.next()).value), "first\n");
    child.stdin.end("second\n");
    const [end, , exitCode] = await Promise.all([output.next(), text(child.stderr), child.wait()]);
    assert.deepEqual([end.done, exitCode], [true, 3]);
  },

  async "carries a terminal's or a port's lines both ways, if it offers streams"({ sandbox, operation }) {
    const child = await (sandbox.spawn ?? sandbox.spawnText)?.call(sandbox, ["cat"], operation);
    if (!child) return;
    child.stderr.resume();
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    for (const size of [1, 96 * 1024, 1]) {
      const sent = `@${randomBytes(size).toString("base64")}`;
      child.stdin.write(`${sent}\n`);
      // A login shell may print first.
      let line = await lines.next();
      while (!line.done && !line.value.startsWith("@")) line = await lines.next();
      assert.equal(line.value, sent);
    }
    child.stdin.end();
    assert.equal((await lines.next()).done, true);
  },

  async "says where a port is reached, if it publishes ports"({ sandbox }) {
    if (sandbox.publishedAt) assert.match(sandbox.publishedAt(PUBLISHED_PORT) ?? "", /\S/);
  },

  async "moves binary files in and out"({ sandbox, operation, relay, localDir, shell }) {
    const dir = (await shell("mktemp -d")).trim();
    const [sent, received, inside] = [join(localDir, "sent"), join(localDir, "received"), `${dir}/it's a file`];
    for (const size of [relay ? 9_000_001 : 900_001, 0]) {
      const content = randomBytes(size);
      writeFileSync(sent, content);
      await sandbox.upload(sent, inside, operation);
      const sum = await shell('[ -O "$1" ] && sha256sum < "$1"', inside);
      assert.equal(sum.slice(0, 64), createHash("sha256").update(content).digest("hex"));
      await sandbox.download(inside, received, operation);
      assert.ok(readFileSync(received).equals(content), `${size} bytes came back changed`);
    }
    await assert.rejects(sandbox.download(`${dir}/absent`, received, operation), BentoError);
    await shell('rm -r "$1"', dir);
  },

  async "stops, then starts again or is gone"(subject) {
    const { provider, spec, isolated, operation } = subject;
    await subject.sandbox.stop(operation);
    const stopped = await provider.find(spec.name, operation);
    if (!stopped) return assert.ok(subject.sandbox.info.ephemeral, "a sandbox that is not ephemeral vanished");
    if (isolated) assert.equal(stopped.info.state, "stopped");
    await stopped.stop(operation);
    if (stopped.info.ephemeral) return;
    subject.sandbox = await stopped.start(operation);
    assert.equal(subject.sandbox.info.state, "running");
    assert.equal(await subject.shell("echo back"), "back\n");
  },

  async "destroys, twice if asked"({ provider, sandbox, spec, operation }) {
    await sandbox.destroy(operation);
    await sandbox.destroy(operation);
    assert.equal(await provider.find(spec.name, operation), undefined);
    assert.ok((await provider.list(operation)).every((info) => info.name !== spec.name));
  },
};
