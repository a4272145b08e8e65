import { randomBytes } from "node:crypto";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { findCredentials } from "../../../core/oci/registry/credentials.ts";
import { isLimited } from "../../../core/oci/registry/token-limits.ts";
import { newBootKey, readBootRecord, writeBootRecord } from "../../../providers/fly/boot-record.ts";
import { IMMUTABLE_REFUSALS, immutableRegistry, meteredRegistry, webToken } from "../../support/hosted-registries.ts";
import { interpose } from "../../support/interposer.ts";
import { peer } from "../../support/peer.ts";
import { scratch } from "../../support/scratch.ts";
import { describeWith, services, uniqueName } from "../../support/services.ts";
import { sandbox } from "../../support/sidecar.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const soon = Math.floor(Date.now() / 1000) + 3600;
const own = { type: "repository", name: "team/app", actions: ["pull"] };

test.for([
  ["its own repository", { exp: soon, access: [own] }, true],
  ["Azure's spelling", { exp: soon, access: [{ Type: "repository", Name: "team/app", Actions: ["pull"] }] }, true],
  ["nothing, as for a repository that is yet to be made", { exp: soon, access: [] }, true],
  ["no list of access", { exp: soon, sub: "me" }, false],
  ["no end", { access: [own] }, false],
  ["a month", { exp: soon + 30 * 86_400, access: [own] }, false],
  ["another repository too", { exp: soon, access: [own, { ...own, name: "team/other" }] }, false],
  ["every repository", { exp: soon, access: [{ ...own, name: "*" }] }, false],
  ["the catalog", { exp: soon, access: [{ type: "registry", name: "team/app", actions: ["pull"] }] }, false],
  ["a push that was not asked for", { exp: soon, access: [{ ...own, actions: ["pull", "push"] }] }, false],
  ["the password among its claims", { exp: soon, access: [own], context: "the-password" }, false],
] as const)("a token with %s: %j is limited: %s", ([, claims, expected]) => {
  expect(isLimited(webToken(claims), { repository: "team/app", access: "pull" }, ["the-password"])).toBe(expected);
});

test("a sandbox's own login takes over from a handed token that has expired, and from none", async () => {
  const { env, home } = scratch();
  const configWith = (login?) => JSON.stringify({ auths: login ? { "registry.test": login } : {} });
  const find = (handed?) => {
    writeTree(home, { ".docker/config.json": configWith({ auth: "own" }), handed: configWith(handed) });
    return findCredentials("registry.test", { env: { ...env, BENTO_HANDED_LOGIN: `${home}/handed` } });
  };
  const [fresh, expired] = [soon, soon - 7200].map((exp) => ({ registrytoken: webToken({ exp, access: [own] }) }));
  expect([await find(fresh), await find(expired), await find()]).toEqual([fresh, { auth: "own" }, { auth: "own" }]);
});

describeWith(["registry"], "immutable tags", () => {
  test.for(Object.keys(IMMUTABLE_REFUSALS))(
    "as in %s: the newest checkpoint is found, and no one's is hidden",
    async (kind) => {
      const remote = `${(await immutableRegistry(kind)).host}/${uniqueName("app")}`;
      const [a, b] = [peer(remote), peer(remote)];
      for (const text of ["one", "two", "three"]) {
        a.tag(await a.commit(text), "good");
        await a.push();
        if (text === "two") await b.pull();
      }
      expect(a.notes.join()).toMatch(/does not let latest move/);
      expect(await a.remoteTags()).toEqual(a.tags());
      for (const suffix of ["", ":latest", ":good"])
        expect((await peer(remote).fetch(suffix)).digest).toBe(a.tags()["cp-3"]);

      await b.commit("another three");
      expect((await b.push()).diverged).toMatchObject([{ tag: "latest", remote: a.tags().latest }]);
      a.tag(a.tags()["cp-1"], "latest");
      await a.push({ repair: true });
      expect((await peer(remote).fetch()).digest).toBe(a.tags()["cp-1"]);
    },
  );

  test("a killed sidecar's replacement restores its last push, a carrier too", async () => {
    const remote = `${(await immutableRegistry("Harbor")).host}/${uniqueName("app")}`;
    const [first, second] = [sandbox(), sandbox()];
    first.write("data.bin", randomBytes(2_000_000));
    const args = ["sidecar", "--remote", remote, "--debounce", "0.1"];
    const sidecar = first.start(args);
    for (const round of [1, 2, 3]) {
      await sidecar.logs("Pushed", round);
      if (round < 3) appendFileSync(join(first.dir, "data.bin"), `edit ${round}`);
    }
    await sidecar.stop("SIGKILL");
    await second.start(args).logs("Restored");
    expect(snapshot(second.dir)).toEqual(snapshot(first.dir));
  });

  test("a `latest` that an earlier bento could not move is not opened silently", async () => {
    const a = peer(`${services.registry}/${uniqueName("app")}`);
    await a.commit("one");
    await a.push();
    await a.commit("two");
    await a.push({ tag: "cp-2" });
    const b = peer(a.remote);
    await b.fetch();
    expect(b.notes).toEqual([expect.stringMatching(/latest is cp-1, but cp-2 is there too/)]);
  });

  test("sealed files, a second attachment and a Fly Machine's second boot record arrive too", async () => {
    const remote = `${(await immutableRegistry("ECR")).host}/${uniqueName("app")}`;
    const machine = scratch();
    const cwd = writeTree(machine.dir("app"), { ".env": "A=1\n", "results.txt": "passed" });
    for (const args of [
      ["save"],
      ["push", remote, "--include-secrets"],
      ["attach", "cp-1", "results.txt", "--type", "log"],
      ["push"],
    ]) {
      await machine.json(args, { cwd });
    }
    await machine.json(["save"], { cwd: writeTree(cwd, { ".env": "A=2\n" }) });
    await machine.json(["push", "--include-secrets"], { cwd });
    const env = { BENTO_STORE: machine.dir("other-store") };
    await machine.json(["open", remote, "copy"], { env });
    expect(snapshot(machine.dir("copy"))).toEqual(snapshot(cwd));
    expect((await machine.bento(["attachment", `${remote}:cp-1`, "results.txt"], { env, cwd })).stdout).toBe("passed");

    const launch = { env: {}, sidecarEnv: {} };
    const key = newBootKey("/workspace", remote, launch, machine);
    await writeBootRecord(key, launch, machine);
    await writeBootRecord(key, undefined, machine);
    expect(await readBootRecord(key, machine)).toBeUndefined();
  });
});

describeWith(["registry"], "a limit on manifest reads", () => {
  async function pushHistory(remote: string, length: number) {
    const a = peer(remote);
    for (let number = 1; number <= length; number++) await a.commit(`edit ${number}`);
    await a.push();
    return a;
  }

  test("a pull spends none of it on a history that was pushed there", async () => {
    const hub = await meteredRegistry(10);
    const a = await pushHistory(`${hub.host}/${uniqueName("app")}`, 15);
    const b = peer(a.remote);
    hub.spent = 0;
    await b.pull();
    expect([b.tags(), hub.spent]).toEqual([a.tags(), 0]);
  });

  test("a refusal that passes on a retry leaves nothing for later", async () => {
    const name = uniqueName("app");
    const a = await pushHistory(`${services.registry}/${name}`, 12);
    const front = await interpose(services.registry);
    let refusals = 1;
    front.handle = ({ response, pass }) => (refusals-- > 0 ? void response.writeHead(429).end() : pass());
    const b = peer(`${front.host}/${name}`);
    expect([(await b.pull()).postponed, b.tags()]).toEqual([[], a.tags()]);
  });

  test.for([true, false])(
    "of another history it takes the newest, and goes on later (announced: %s)",
    async (announces) => {
      const name = uniqueName("app");
      const a = await pushHistory(`${services.registry}/${name}`, 12);
      const hub = await meteredRegistry(10, announces);
      const b = peer(`${hub.host}/${name}`, { BENTO_REGISTRY_RETRIES: "0" });
      const { postponed } = await b.pull();
      expect(b.tags()).toMatchObject({ latest: a.tags().latest, "cp-11": a.tags()["cp-11"] });
      expect([postponed, b.notes]).toEqual([
        expect.arrayContaining(["cp-1"]),
        [expect.stringMatching(/limits.*older/)],
      ]);
      if (announces) expect(hub.spent).toBeLessThanOrEqual(6);
      for (const _window of [1, 2]) {
        hub.spent = 0;
        await b.pull();
      }
      expect(b.tags()).toEqual(a.tags());
    },
  );
});

describeWith(["registry"], "a blob that another client is uploading too", () => {
  test("does not fail a push, however it makes the registry stumble over a manifest", async () => {
    const front = await interpose(services.registry);
    const errors = ["DIGEST_INVALID", "MANIFEST_BLOB_UNKNOWN"].map((code) => ({ code, message: code }));
    let refusals = 2;
    front.handle = ({ line, response, pass }) => {
      if (!/^PUT .*\/manifests\//.test(line) || refusals-- <= 0) return pass();
      response.writeHead(400, { "content-type": "application/json" }).end(JSON.stringify({ errors }));
    };
    const a = peer(`${front.host}/${uniqueName("app")}`);
    await a.commit("one");
    await a.push();
    expect(await a.remoteTags()).toEqual(a.tags());
  });
});
