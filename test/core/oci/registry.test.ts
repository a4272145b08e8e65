import { randomBytes } from "node:crypto";
import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { expect, test } from "vitest";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import {
  attachmentEntries,
  describeAttachment,
  recordAttachments,
  writeAttachment,
} from "../../../core/history/attachments.ts";
import { checkRemote, delegateLogin } from "../../../core/oci/login.ts";
import { parseRemote } from "../../../core/oci/reference.ts";
import { withRepository } from "../../../core/oci/repository.ts";
import { mediaTypes } from "../../../core/oci/spec.ts";
import { pruneRemote } from "../../../core/sync/sync.ts";
import { aliasOf } from "../../../core/sync/tag-names.ts";
import { interpose } from "../../support/interposer.ts";
import { peer } from "../../support/peer.ts";
import { freePort } from "../../support/services/processes.ts";
import { describeWith, services, startRegistry, uniqueName } from "../../support/services.ts";
import { writeTree } from "../../support/tree.ts";

const large = () => ({ deps: { "big.bin": randomBytes(1_500_000) } });
const impatient = { BENTO_REGISTRY_RETRIES: "1", BENTO_REGISTRY_TIMEOUT: "0.5" };

/** A machine with one large checkpoint, which reaches the shared registry through an interposer. */
async function setUp(env = {}) {
  const front = await interpose(services.registry);
  const a = peer(`${front.host}/${uniqueName("team")}/app`, env);
  const layers = large();
  const digest = await a.commit("one", { layers });
  const [shard] = loadCheckpoint(a.store, digest).shards;
  return { front, a, digest, shard, layers };
}

describeWith(["registry"], "transfers", () => {
  test("a push after one edit sends the change alone, in few requests", async () => {
    const { front, a, layers } = await setUp();
    await a.push();
    const digest = await a.commit("two", { layers });
    front.requests.length = 0;
    expect((await a.push({ digests: [digest] })).bytesSent).toBeLessThan(5_000);
    expect(front.requests.filter((line) => line.includes("/blobs/"))).toHaveLength(4);
    expect(front.requests.length).toBeLessThanOrEqual(15);
  });

  test("another repository of the same registry mounts what is there", async () => {
    const { front, a } = await setUp();
    await a.push();
    const remote = `${front.host}/${uniqueName("copy")}`;
    expect((await a.push({ remote })).bytesSent).toBeLessThan(5_000);
    await peer(remote).pull();
  });

  test("a blob that the registry has lost is sent again", async () => {
    const { a, shard, layers } = await setUp();
    await a.push();
    await fetch(`http://${a.remote.replace("/", "/v2/")}/blobs/${shard.digest}`, { method: "DELETE" });
    await expect(peer(a.remote).pull()).rejects.toThrow(`Blob ${shard.digest} is missing from`);
    const digest = await a.commit("two", { layers });
    await a.push();
    expect((await peer(a.remote).fetch()).digest).toBe(digest);
  });

  test.each([
    ["cut", true],
    ["stalled", true],
    ["cut, by a server that ignores ranges,", false],
  ])("a download that is %s goes on", async (kind, ranges) => {
    const { front, a, shard } = await setUp();
    await a.push();
    const asked: unknown[] = [];
    front.handle = ({ line, request, response, pass }) => {
      if (!line.endsWith(shard.digest)) return pass();
      asked.push(request.headers.range);
      if (!ranges) delete request.headers.range;
      pass(asked.length > 1 ? {} : { limit: 400_000, after: () => kind !== "stalled" && response.socket?.end() });
    };
    const b = peer(a.remote, { BENTO_REGISTRY_TIMEOUT: kind === "stalled" ? "1" : "30" });
    await b.pull();
    expect(b.store.readBlob(shard.digest)).toHaveLength(shard.size);
    expect(asked.slice(0, 2)).toEqual([undefined, expect.stringMatching(/^bytes=[1-9]\d*-$/)]);
  });

  test("an upload that is cut, then refused with 503, then 429, succeeds after the wait that was asked for", async () => {
    const { front, a, shard } = await setUp();
    const times: number[] = [];
    front.handle = ({ line, request, response, pass }) => {
      if (!line.startsWith("PUT") || !line.includes(shard.digest.slice(7))) return pass();
      const attempt = times.push(Date.now());
      if (attempt === 1) return request.once("data", () => request.destroy());
      if (attempt === 4) return pass();
      response.writeHead(attempt === 2 ? 503 : 429, attempt === 3 ? { "retry-after": "1" } : {}).end();
    };
    await a.push();
    expect(times[3] - times[2]).toBeGreaterThanOrEqual(990);
    await peer(a.remote).pull();
  });

  test.each([
    ["never answers", () => {}, /stalled/],
    ["asks for an hour", ({ response }) => response.writeHead(429, { "retry-after": "3600" }).end(), /HTTP 429/],
    ["is a web server", ({ response }) => response.writeHead(404).end("<h1>no</h1>"), /as an OCI registry/],
    ["redirects for ever", ({ response }) => response.writeHead(307, { location: "/v2/x" }).end(), /redirects more/],
  ])("a server that %s is not taken for an empty registry", async (_, handle, message) => {
    const { front, a } = await setUp(impatient);
    front.handle = handle;
    await expect(a.fetch()).rejects.toMatchObject({ code: "NETWORK", message: expect.stringMatching(message) });
  });

  test("a closed port is named", async () => {
    const host = `127.0.0.1:${await freePort()}`;
    await expect(peer(`${host}/app`, impatient).fetch()).rejects.toThrow(
      `Cannot reach ${host}: the connection was refused`,
    );
  });

  test("an abort ends a transfer and leaves no temporary file", async () => {
    const { front, a, shard } = await setUp();
    await a.push();
    const abort = new AbortController();
    front.handle = ({ line, pass }) =>
      pass(line.endsWith(shard.digest) ? { limit: 9_999, after: () => abort.abort() } : {});
    const b = peer(a.remote);
    await expect(b.pull({ signal: abort.signal })).rejects.toMatchObject({ code: "ABORTED" });
    expect([b.tags(), readdirSync(b.store.statePath("tmp"))]).toEqual([{}, []]);
  });

  test.each([
    ["blobs", Buffer.alloc(3_000_000), "CORRUPT"],
    ["manifests", Buffer.from("{}"), "CORRUPT"],
    ["manifests", Buffer.alloc(5 << 20), "LIMIT"],
  ])("wrong %s are refused", async (kind, body, code) => {
    const { front, a, digest } = await setUp();
    await a.push();
    front.handle = ({ line, response, pass }) => (line.includes(`/${kind}/`) ? response.end(body) : pass());
    const b = peer(a.remote);
    await expect(b.fetch(`@${digest}`)).rejects.toMatchObject({ code });
    expect(readdirSync(b.store.blobDir)).toEqual([]);
  });

  test("tags are read to the last page, past a short one", async () => {
    const { front, a } = await setUp();
    await a.commit("two");
    await a.push();
    const pages = [["cp-1"], [], ["cp-2", "latest"]];
    front.handle = ({ line, response, pass }) => {
      if (!line.includes("/tags/list")) return pass();
      const page = Number(/page=(\d)/.exec(line)?.[1] ?? 0);
      if (page < 2) response.setHeader("link", `<list?page=${page + 1}>; rel="next"`);
      response.end(JSON.stringify({ tags: pages[page] }));
    };
    expect(await a.remoteTags()).toEqual(a.tags());
  });

  test("a number that another push takes in the same moment is noticed", async () => {
    const { front, a, digest } = await setUp();
    const rival = peer(a.remote.replace(front.host, services.registry));
    const theirs = await rival.commit("theirs");
    await rival.push({ tag: "cp-1" });
    let lookups = 0;
    front.handle = ({ line, request, response, pass }) => {
      if (!line.endsWith("/manifests/cp-1")) return pass();
      if (request.method === "PUT") return response.writeHead(201).end();
      return lookups++ < 1 ? response.writeHead(404).end() : pass();
    };
    expect((await a.push()).renumbered).toMatchObject([{ tag: "cp-1", remote: theirs }]);
    expect(await rival.remoteTags()).toMatchObject({ "cp-1": theirs, [aliasOf("cp-1", digest)]: digest });
  });

  test("with the referrers API, no fallback tag is written", async () => {
    const { front, a, digest } = await setUp();
    const content = await a.store.putBlob(Buffer.from("log"), "text/plain");
    const added = await writeAttachment(a.store, loadCheckpoint(a.store, digest), {
      type: "text/plain",
      name: "a",
      content,
    });
    await recordAttachments(a.store, a.workspaceId, digest, [added], {});
    // distribution 2.8 has no such API, so the interposer plays that part.
    const manifests: object[] = [];
    front.handle = ({ line, request, response, pass }) => {
      if (line.endsWith(`/referrers/${digest}`)) return response.end(JSON.stringify({ schemaVersion: 2, manifests }));
      if (!line.startsWith("PUT") || !line.endsWith(added)) return pass();
      manifests.push({
        mediaType: mediaTypes.manifest,
        digest: added,
        size: Number(request.headers["content-length"]),
      });
      pass({ headers: { "oci-subject": digest } });
    };
    await a.push();
    expect(await a.remoteTags()).toEqual(a.tags());
    const b = peer(a.remote);
    await b.pull();
    expect(attachmentEntries(b.store, b.workspaceId, digest).map(describeAttachment)).toMatchObject([
      { digest: added, name: "a", size: 3 },
    ]);
  });
});

describeWith(["registry", "htpasswd"], "logins", () => {
  test("basic: none, wrong, from the config file and from a helper", async () => {
    await using registry = await startRegistry({ auth: "basic", allowDelete: false });
    const { host, username, password } = registry;
    const a = peer(`${host}/app`);
    const old = await a.commit("one");
    await a.commit("two");
    const configure = (config: object) => writeTree(a.home, { ".docker/config.json": JSON.stringify(config) });
    await expect(a.push()).rejects.toMatchObject({ code: "AUTH", message: expect.stringMatching(/needs a login/) });
    configure({ auths: { [host]: { username, password: "wrong" } } });
    await expect(checkRemote(a.remote, { ...a, access: "push" })).rejects.toThrow(/refused the login/);
    configure({ auths: { [`https://${host}/v1/`]: { username, password } }, credsStore: "absent" });
    await checkRemote(a.remote, { ...a, access: "push" });
    expect(a.notes).toEqual(
      expect.arrayContaining(["The credential helper docker-credential-absent is not installed"]),
    );

    const reply = JSON.stringify({ Username: username, Secret: password });
    const content = `#!/bin/sh\n[ "$1 $(cat)" = "get ${host}" ] && echo '${reply}'\n`;
    writeTree(a.root, { "bin/docker-credential-test": { content, mode: 0o755 } });
    configure({ credHelpers: { [host]: "test" }, credsStore: "absent" });
    const env = { ...a.env, PATH: `${join(a.root, "bin")}:${a.env.PATH}` };
    await a.push({ env });
    expect(await pruneRemote({ ...a, env, keep: new Set() })).toEqual({ deleted: [], allowed: false });
    const withheld = await delegateLogin(a.remote, { env, access: "pull" });
    expect(withheld).toEqual({ withheld: expect.stringContaining("own login") });
    const handed = await delegateLogin(a.remote, { env, access: "pull", shareLogin: true });
    expect((await peer(a.remote).fetch(":cp-1", handed)).digest).toBe(old);

    writeTree(a.home, { ".docker/config.json": `{"auths": ${password}` });
    await expect(a.push()).rejects.toThrow(/^\S+config.json is not a valid Docker configuration$/);
  });

  test("bearer: one token per push, mounts, and a token for a sandbox that opens one repository", async () => {
    await using registry = await startRegistry({ auth: "bearer" });
    const a = peer(`${registry.host}/team/app`, { DOCKER_AUTH_CONFIG: registry.dockerConfig });
    await a.commit("one", { layers: large() });
    await a.push();
    expect(registry.tokenRequests).toEqual([["repository:team/app:pull,push"]]);
    expect((await a.push({ remote: `${registry.host}/team/other` })).bytesSent).toBeLessThan(5_000);

    const { dockerConfig, expiresAt } = await delegateLogin(a.remote, { ...a, access: "pull" });
    expect(Object.keys(JSON.parse(dockerConfig).auths[registry.host])).toEqual(["registrytoken"]);
    expect(expiresAt.getTime()).toBeGreaterThan(Date.now());
    const sandbox = peer(a.remote);
    await sandbox.fetch("", { dockerConfig });
    await sandbox.commit("two");
    await expect(sandbox.push({ dockerConfig })).rejects.toMatchObject({ code: "AUTH" });
    await expect(peer(`${registry.host}/team/other`).pull({ dockerConfig })).rejects.toMatchObject({ code: "AUTH" });
    await sandbox.push(await delegateLogin(a.remote, { ...a, access: "push", durable: true }));
    await expect(peer(a.remote).pull()).rejects.toThrow(/needs a login/);
  });

  test("bearer: an identity token is exchanged, and a token that is turned down is renewed", async () => {
    const { front, a, digest } = await setUp();
    const identitytoken = randomBytes(9).toString("hex");
    let [issued, uses] = [0, 0];
    front.handle = async ({ line, request, response, pass }) => {
      if (line === "POST /token") {
        const form = new URLSearchParams((await buffer(request)).toString());
        if (form.get("refresh_token") !== identitytoken) return response.writeHead(400).end();
        return response.end(JSON.stringify({ access_token: `t${++issued}` }));
      }
      const token = request.headers.authorization;
      if (token && (token !== "Bearer t1" || ++uses < 8)) return pass();
      response.writeHead(401, { "www-authenticate": `Bearer realm="http://${front.host}/token",service="s"` }).end();
    };
    await a.push({ dockerConfig: JSON.stringify({ auths: { [front.host]: { identitytoken } } }) });
    expect(issued).toBe(2);
    expect((await peer(a.remote.replace(front.host, services.registry)).fetch()).digest).toBe(digest);
  });

  test("bearer: a token is renewed before it runs out", async () => {
    await using registry = await startRegistry({ auth: "bearer", tokenSeconds: 1 });
    const a = peer(`${registry.host}/app`, { DOCKER_AUTH_CONFIG: registry.dockerConfig });
    await withRepository(parseRemote(a.remote), "pull", a, async (repository) => {
      await repository.resolve("latest");
      const before = registry.tokenRequests.length;
      await new Promise((resolve) => setTimeout(resolve, 800));
      await repository.resolve("latest");
      expect(registry.tokenRequests).toHaveLength(before + 1);
    });
  });

  test("a redirect to storage drops the login", async () => {
    const { front, a, digest } = await setUp();
    await a.push();
    const storage = await interpose(services.registry);
    const logins: unknown[] = [];
    storage.handle = ({ request, pass }) => logins.push(request.headers.authorization) && pass();
    front.handle = ({ line, request, response, pass }) => {
      if (!request.headers.authorization) return response.writeHead(401, { "www-authenticate": "Basic" }).end();
      if (!line.includes("/blobs/")) return pass();
      response.writeHead(307, { location: `http://${storage.host}${request.url}` }).end();
    };
    rmSync(a.store.root, { recursive: true });
    const dockerConfig = JSON.stringify({ auths: { [front.host]: { username: "a", password: "b" } } });
    expect((await peer(a.remote).fetch("", { dockerConfig })).digest).toBe(digest);
    expect(logins).toEqual([undefined, undefined, undefined]);
  });
});

describeWith(["docker", "registry"], "plain HTTP beyond loopback", () => {
  test("is used only with BENTO_PLAINHTTP=1, also after a redirect", async () => {
    const a = peer(`${services.containerRegistry}/${uniqueName("plain")}`);
    await a.commit("one");
    await expect(a.push()).rejects.toMatchObject({ hint: expect.stringContaining("BENTO_PLAINHTTP=1") });
    await a.push({ env: { ...a.env, BENTO_PLAINHTTP: "1" } });
    const front = await interpose(services.registry);
    front.handle = ({ request, response }) =>
      response.writeHead(307, { location: `http://${services.containerRegistry}${request.url}` }).end();
    await expect(peer(a.remote.replace(services.containerRegistry, front.host)).pull()).rejects.toThrow(/not HTTPS/);
  });
});
