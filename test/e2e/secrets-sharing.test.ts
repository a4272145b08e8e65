import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { leakedIn, leaksUnder } from "../support/leaks.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, services, uniqueName } from "../support/services.ts";
import { githubToken } from "../support/tokens.ts";
import { snapshot, writeTree } from "../support/tree.ts";

const ANYWAY = "--allow-missing-secrets";
const keyFileOf = ({ home }) => join(home, ".local/share/bento/keys/default.json");

function person(env = {}) {
  const machine = scratch({ env });
  const work = machine.dir("work");
  return {
    ...machine,
    work,
    run: (args, input?) => machine.bento(args, { cwd: work, input }),
    ok: (...args) => machine.json(args, { cwd: work }),
  };
}

async function author() {
  const owner = person();
  const secrets = [githubToken(), randomBytes(12).toString("hex")];
  writeTree(owner.work, {
    "bento.yaml": "secrets:\n  mode: scrub\n",
    "a.js": `t = "${secrets[0]}"`,
    ".env": secrets[1],
  });
  await owner.ok("save");
  return { ...owner, secrets };
}

describe("keys and recipients", () => {
  test("a key is never replaced or printed, and imports from its file", async () => {
    const [first, second] = [person(), person()];
    const { publicKey } = await first.ok("keys", "generate");
    const stored = readFileSync(keyFileOf(first), "utf8");
    expect((await first.run(["keys", "generate"])).stderr).toContain("already exists");
    expect((await first.run(["keys", "generate", "--name", "../x"])).code).toBe(2);
    expect(readFileSync(keyFileOf(first), "utf8")).toBe(stored);

    expect((await second.run(["keys", "import", "-", "--name", "laptop"], stored)).code).toBe(0);
    const listed = await second.ok("keys", "list");
    expect(listed).toMatchObject({ keys: [{ name: "laptop", publicKey }] });
    expect(JSON.stringify(listed)).not.toContain("bento-sk-");

    const { privateKey } = JSON.parse(stored);
    for (const args of [
      ["keys", "import", privateKey.slice(0, -1)],
      ["recipients", "add", "me", privateKey],
    ]) {
      const { code, stderr } = await second.run(args);
      expect([code, stderr.includes(privateKey.slice(9, 30))]).toEqual([2, false]);
    }
  });

  test("recipients are added in either encoding, once, and removed", async () => {
    const { ok, run } = person();
    const { publicKey, ageRecipient } = await ok("keys", "generate");
    await ok("recipients", "add", "a", ageRecipient);
    await ok("r", "add", "b", publicKey);
    expect((await run(["recipients", "add", "a", publicKey])).stderr).toContain("already exists");
    await ok("recipients", "remove", "b");
    expect((await run(["recipients", "remove", "b"])).code).toBe(3);
    expect(await ok("recipients", "list")).toEqual({ recipients: [{ name: "a", key: publicKey }] });
  });

  test("an exported envelope fills in the files of its recipient, and of nobody else", async () => {
    const owner = await author();
    const friend = person();
    execFileSync("cp", ["-a", owner.store, friend.dir(".")]);
    const store = { BENTO_STORE: join(friend.root, "store") };
    rmSync(join(store.BENTO_STORE, ".sealed"), { recursive: true });
    const inCopy = (args, input?) => friend.bento(args, { cwd: friend.work, env: store, input });
    const ref = `${(await owner.ok("save")).workspaceId}:cp-1`;
    await inCopy(["open", ref]);

    const { publicKey } = await friend.ok("keys", "generate");
    const forOwner = (await owner.run(["secrets", "export"])).stdout;
    expect((await inCopy(["secrets", "import", "-"], forOwner)).code).toBe(10);
    expect((await inCopy(["secrets", "import", "-"], "not an envelope")).code).toBe(4);

    const { stdout: envelope } = await owner.run(["secrets", "export", "cp-1", "--recipient", publicKey]);
    expect(leakedIn(Buffer.from(envelope), owner.secrets)).toEqual([]);
    expect((await inCopy(["secrets", "import", "-"], envelope)).code).toBe(0);
    await inCopy(["open", ref, "--keep-times"]);
    expect(snapshot(friend.work)).toEqual(snapshot(owner.work));
  });
});

describeWith(["registry"], "pushing secrets", () => {
  /** Every manifest and blob that a repository's tags lead to, by digest. */
  async function download(remote) {
    const [host, ...name] = remote.split("/");
    const accept = "application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json";
    const get = async (path) => {
      const response = await fetch(`http://${host}/v2/${name.join("/")}/${path}`, { headers: { accept } });
      expect(response.status).toBe(200);
      return Buffer.from(await response.arrayBuffer());
    };
    const stored = [];
    const visit = async (reference) => {
      const bytes = await get(`manifests/${reference}`);
      const { manifests = [], layers = [], config } = JSON.parse(bytes.toString());
      stored.push(bytes);
      for (const { digest } of manifests) await visit(digest);
      for (const { digest } of config ? [config, ...layers] : []) stored.push(await get(`blobs/${digest}`));
    };
    for (const tag of JSON.parse((await get("tags/list")).toString()).tags) await visit(tag);
    return stored;
  }

  const isAgeFile = (bytes) => bytes.subarray(0, 18).toString() === "age-encryption.org";
  const newRemote = () => `${services.registry}/${uniqueName("secrets")}`;

  test("a plain push sends none, not even encrypted, and the local checkpoint keeps them", async () => {
    const [owner, remote] = [await author(), newRemote()];
    await owner.ok("push", remote);
    const stored = await download(remote);
    expect(stored.flatMap((bytes) => leakedIn(bytes, owner.secrets))).toEqual([]);
    expect(stored.filter(isAgeFile)).toEqual([]);
    const other = await person().ok("open", `${remote}:cp-1`, "--private-key", keyFileOf(owner), ANYWAY);
    expect(other.missingSecrets.sort()).toEqual([".env", "a.js"]);
    expect((await owner.ok("open", "cp-1", join(owner.root, "copy"))).missingSecrets).toEqual([]);
  });

  test("--include-secrets sends them for the owner's key, outside the image's layers", async () => {
    const [owner, remote, other] = [await author(), newRemote(), person()];
    await owner.ok("push", remote);
    await owner.ok("push", remote, "--include-secrets");
    const stored = await download(remote);
    expect(stored.flatMap((bytes) => leakedIn(bytes, owner.secrets))).toEqual([]);
    expect(stored.filter(isAgeFile)).toHaveLength(1);
    const images = stored.filter((bytes) => bytes.includes('"dev.bento.checkpoint.sequence"'));
    expect(images.length).toBeGreaterThan(0);
    for (const { layers = [] } of images.map((bytes) => JSON.parse(bytes.toString()))) {
      expect(layers.filter(({ mediaType }) => !mediaType.endsWith("tar+gzip"))).toEqual([]);
    }

    expect((await other.ok("open", `${remote}:cp-1`, ANYWAY)).missingSecrets).toHaveLength(2);
    await other.ok("open", `${remote}:cp-1`, "--private-key", keyFileOf(owner), "--keep-times");
    expect(snapshot(other.work)).toEqual(snapshot(owner.work));
  });

  test("a recipient gets whole files, keeps them sealed, and has nothing to save", async () => {
    const [owner, remote, friend] = [await author(), newRemote(), person()];
    await owner.ok("recipients", "add", "friend", (await friend.ok("keys", "generate")).publicKey);
    await owner.ok("save");
    await owner.ok("push", remote);
    await friend.ok("open", `${remote}:latest`, "--trust");
    expect(snapshot(friend.work)).toEqual(snapshot(owner.work));
    expect((await friend.ok("save")).created).toBe(false);
    expect(leaksUnder(friend.home, owner.secrets)).toEqual([]);
  });
});

describe.skipIf(!process.env.BENTO_GO_BINARY)("Go bento, whose path BENTO_GO_BINARY gives", () => {
  test("shares its keys, and its scrubbed checkpoints open with them", async () => {
    const owner = person();
    const go = (...args) =>
      execFileSync(process.env.BENTO_GO_BINARY, args, { cwd: owner.work, env: owner.env, stdio: "pipe" }).toString();
    const source = `a = "${githubToken()}"\nb = "${githubToken()}"\n`;
    writeTree(owner.work, { "a.py": source });
    const { publicKey } = await owner.ok("keys", "generate");
    go("init");
    go("save");
    go("keys", "generate", "--name", "theirs");
    for (const key of (await owner.ok("keys", "list")).keys) expect(go("keys", "list")).toContain(key.publicKey);
    expect(go("keys", "list")).toContain(publicKey);

    await owner.ok("open", "cp-1", join(owner.root, "whole"));
    expect(readFileSync(join(owner.root, "whole/a.py"), "utf8")).toBe(source);
    rmSync(keyFileOf(owner));
    expect((await owner.ok("open", "cp-1", join(owner.root, "bare"), ANYWAY)).missingSecrets).toEqual(["a.py"]);
  });
});
