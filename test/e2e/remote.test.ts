import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { type AddressInfo, connect } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { interpose } from "../support/interposer.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith, services, startRegistry, uniqueName } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";

/** A proxy that asks for a login and leads every tunnel to one port of ours. */
async function tunnelTo(
  host: string,
  tls?: { cert: Buffer; key: Buffer },
): Promise<{ url: string; targets: string[] }> {
  const targets: string[] = [];
  const server = (tls ? createTlsServer(tls) : createServer()).on("connect", (request, socket) => {
    socket.on("error", () => {});
    if (request.headers["proxy-authorization"] !== `Basic ${btoa("me:p@ss")}`)
      return socket.end("HTTP/1.1 407 No\r\n\r\n");
    targets.push(request.url ?? "");
    const upstream = connect(Number(host.split(":")[1]), "127.0.0.1", () => {
      socket.write("HTTP/1.1 200 OK\r\n\r\n");
      upstream.pipe(socket).pipe(upstream);
    }).on("error", () => socket.destroy());
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => void server.close());
  return { url: `${tls ? "https" : "http"}://me:p%40ss@127.0.0.1:${(server.address() as AddressInfo).port}`, targets };
}

function filesUnder(dir: string): Buffer[] {
  const paths = readdirSync(dir, { recursive: true, encoding: "utf8" }).map((name) => join(dir, name));
  return paths.filter((path) => statSync(path).isFile()).map((path) => readFileSync(path));
}

const githubToken = (): string => `ghp_${randomBytes(40).toString("base64").replace(/\W/g, "").slice(0, 36)}`;

for (const build of ["binary", "node"]) {
  describeWith(["registry", "htpasswd"], `the ${build} build`, () => {
    test("uses TLS with a private CA and a login, directly and through proxies", async () => {
      await using registry = await startRegistry({ auth: "basic", tls: true });
      const a = scratch({ build });
      const cwd = writeTree(a.dir("app"), { "a.txt": "one", "big.bin": randomBytes(3_000_000) });
      writeTree(a.home, { ".docker/config.json": registry.dockerConfig });
      await a.json(["save"], { cwd });
      const refused = await a.bento(["push", `${registry.host}/app`], { cwd });
      expect(refused).toMatchObject({ code: 6, stderr: expect.stringMatching(/certificate .* is not trusted/) });
      expect(readFileSync(join(cwd, "bento.yaml"), "utf8")).not.toContain("remote");
      writeTree(a.home, { [`.docker/certs.d/${registry.host}/ca.crt`]: readFileSync(registry.caFile) });
      await a.json(["push", `oci://${registry.host}/app`], { cwd });

      const proxy = await tunnelTo(registry.host);
      const DOCKER_AUTH_CONFIG = registry.dockerConfig.replace(registry.host, "registry.test");
      const b = scratch({ build, env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: registry.caFile, DOCKER_AUTH_CONFIG } });
      await b.json(["open", "registry.test/app:cp-1", "copy"]);
      expect(snapshot(join(b.root, "copy"))).toEqual(snapshot(cwd));
      expect(new Set(proxy.targets)).toEqual(new Set(["registry.test:443"]));
      const env = { HTTPS_PROXY: proxy.url.replace("me:", "you:") };
      expect(await b.bento(["pull", "registry.test/app"], { env })).toMatchObject({
        code: 5,
        stderr: expect.stringMatching(/proxy/),
      });

      const forwarder = await interpose(services.registry);
      const plain = { HTTP_PROXY: forwarder.host, BENTO_PLAINHTTP: "1" };
      await a.json(["push", `registry.test:5000/${uniqueName("app")}`], { cwd, env: plain });
      expect(forwarder.requests).toContainEqual(
        expect.stringMatching(/^PUT http:\/\/registry.test:5000\/v2\/.*latest$/),
      );
    });

    test("presents a client certificate, also through a proxy that speaks TLS", async () => {
      await using registry = await startRegistry({ tls: "mutual" });
      const [cert, key] = [readFileSync(registry.caFile), readFileSync(registry.keyFile)];
      const a = scratch({ build, env: { NODE_EXTRA_CA_CERTS: registry.caFile, BENTO_REGISTRY_RETRIES: "0" } });
      const cwd = writeTree(a.dir("app"), { "a.txt": "one" });
      await a.json(["save"], { cwd });
      expect((await a.bento(["push", `${registry.host}/app`], { cwd })).code).toBe(6);
      for (const host of [registry.host, "registry.test"]) {
        writeTree(join(a.home, ".docker/certs.d", host), { "client.cert": cert, "client.key": key });
      }
      await a.json(["push", `${registry.host}/app`], { cwd });
      const proxy = await tunnelTo(registry.host, { cert, key });
      const { pushed } = await a.json(["push", "registry.test/other"], { cwd, env: { HTTPS_PROXY: proxy.url } });
      expect(pushed).toHaveLength(2);
    });
  });
}

describeWith(["registry"], "push and pull", () => {
  test("two machines take turns, diverge, and are told", async () => {
    const remote = `${services.registry}/${uniqueName("app")}`;
    const [a, b] = [scratch(), scratch()];
    const here = { cwd: writeTree(a.dir("app"), { "a.txt": "one" }) };
    const there = { cwd: b.dir("app") };
    await a.json(["save"], here);
    await a.json(["push", remote], here);
    await b.json(["pull", remote], there);
    expect(readdirSync(there.cwd)).toEqual(["bento.yaml"]);
    await b.json(["open", "latest"], there);
    expect(snapshot(there.cwd)).toEqual(snapshot(here.cwd));

    writeTree(here.cwd, { "a.txt": "from a" });
    writeTree(there.cwd, { "a.txt": "from b" });
    await a.json(["save"], here);
    await a.json(["push"], here);
    await b.json(["save"], there);
    expect(await b.bento(["push"], there)).toMatchObject({
      code: 7,
      stderr: expect.stringMatching(/latest has diverged/),
    });
    const pulled = await b.bento(["pull", "--json"], there);
    expect(pulled.code).toBe(7);
    await b.json(["open", JSON.parse(pulled.stdout).diverged[0].keptAs], there);
    expect(readFileSync(join(there.cwd, "a.txt"), "utf8")).toBe("from a");
    writeTree(there.cwd, { "b.txt": "joined" });
    await b.json(["save"], there);
    await b.json(["push"], there);
    await a.json(["pull"], here);
    await a.json(["open", "latest", "--keep-times"], here);
    expect(snapshot(here.cwd)).toEqual(snapshot(there.cwd));
  });

  test("a machine that opened a remote checkpoint continues its line", async () => {
    const remote = `${services.registry}/${uniqueName("app")}`;
    const [a, b] = [scratch(), scratch()];
    const cwd = a.dir("app");
    for (const text of ["one", "two"]) await a.json(["save"], { cwd: writeTree(cwd, { "a.txt": text }) });
    await a.json(["push", remote], { cwd });
    await b.json(["open", remote, "app"]);
    const there = { cwd: writeTree(join(b.root, "app"), { "a.txt": "three" }) };
    expect((await b.json(["save"], there)).tag).toBe("cp-3");
    expect((await b.json(["push", remote], there)).pushed.map(({ tag }) => tag)).toEqual(["cp-3", "latest"]);
  });
});

describe("through a layout directory", () => {
  test("hooks run around a push, and a failing pre_push stops it", async () => {
    const a = scratch();
    const hooks =
      "remote: file://../out\nhooks:\n  pre_push: test -e ../go\n  post_push: echo $BENTO_REMOTE > ../done\n";
    const cwd = writeTree(a.dir("app"), { "a.txt": "one", "bento.yaml": hooks });
    await a.json(["save"], { cwd });
    expect((await a.bento(["--dir", cwd, "push"])).code).toBe(11);
    expect(existsSync(join(a.root, "out"))).toBe(false);
    writeTree(a.root, { go: "" });
    await a.json(["--dir", cwd, "push"]);
    expect(readFileSync(join(a.root, "done"), "utf8")).toBe(`file://${a.root}/out\n`);
  });

  test("sealed secrets travel only when asked, and open only with a key", async () => {
    const [a, b, stranger] = [scratch(), scratch(), scratch()];
    const remote = `file://${a.root}/out`;
    const secret = `TOKEN=${githubToken()}\n`;
    const cwd = writeTree(a.dir("app"), { "a.txt": "one", ".env": secret });
    const { publicKey } = await b.json(["keys", "generate"]);
    const missingAt = async (machine, name) =>
      JSON.parse((await machine.bento(["--json", "open", remote, name])).stdout).missingSecrets;
    await a.json(["save"], { cwd });
    expect((await a.json(["push", remote], { cwd })).secretsWithheld).toBe(true);
    expect(await missingAt(b, "without")).toEqual([".env"]);

    await a.json(["push", "--recipient", publicKey], { cwd });
    expect((await a.json(["push", "--recipient", publicKey], { cwd })).bytesSent).toBe(0);
    expect(await missingAt(b, "with")).toEqual([]);
    expect(readFileSync(join(b.root, "with/.env"), "utf8")).toBe(secret);
    expect(await missingAt(stranger, "app")).toEqual([".env"]);

    await b.json(["push", `file://${b.root}/onward`], { cwd: join(b.root, "with") });
    expect(filesUnder(join(b.root, "onward")).some((bytes) => bytes.includes("age-encryption"))).toBe(false);
    expect(filesUnder(join(a.root, "out")).some((bytes) => bytes.includes("age-encryption"))).toBe(true);
  });

  test("an attachment is scrubbed, travels, survives gc, and goes with its checkpoint", async () => {
    const [a, b] = [scratch(), scratch()];
    const remote = `file://${a.root}/out`;
    const cwd = writeTree(a.dir("app"), { "a.txt": "one" });
    const token = githubToken();
    // The second token lies across the boundary between two reads.
    const log = `${`${token}\n`.padEnd((4 << 20) - 20, "some output\n")} ${token}\n`;
    writeTree(a.root, { "run.log": log, ".env": "A=1" });
    await a.json(["save"], { cwd });
    const attach = ["attach", "cp-1", "../run.log", "--type", "log"];
    const { scrubbed, added } = await a.json(attach, { cwd });
    expect([added, scrubbed.map(({ line }) => line)]).toEqual([true, [1, log.split("\n").length - 1]]);
    expect((await a.json(attach, { cwd })).added).toBe(false);
    expect((await a.bento(["attach", "cp-1", "../.env", "--type", "text/plain"], { cwd })).code).toBe(10);
    expect((await a.bento(["attach", "cp-1", "../run.log", "--type", "lgo"], { cwd })).code).toBe(2);
    await a.json(["gc"], { cwd });
    expect(await a.json(["verify"], { cwd })).toMatchObject({ checkpoints: 1, damaged: [] });
    await a.json(["push", remote], { cwd });

    const { stdout } = await b.bento(["attachment", `${remote}:cp-1`, "log"]);
    expect([stdout.length, stdout.includes(token), stdout.slice(99, 999)]).toEqual([
      log.length,
      false,
      log.slice(99, 999),
    ]);
    const there = { cwd: b.dir("app") };
    await b.json(["pull", remote], there);
    await b.json(["attachment", "cp-1", "run.log", "-o", "../got.log"], there);
    expect(readFileSync(join(b.root, "got.log"), "utf8") === stdout).toBe(true);
    expect(await b.bento(["attachment", "cp-1", "other"], there)).toMatchObject({
      code: 3,
      stderr: expect.stringMatching(/It has: run.log/),
    });

    writeTree(cwd, {
      "a.txt": "two",
      "bento.yaml": `${readFileSync(join(cwd, "bento.yaml"))}secrets:\n  mode: block\n`,
    });
    await a.json(["save"], { cwd });
    expect(await a.bento(attach.with(1, "cp-2"), { cwd })).toMatchObject({
      code: 10,
      stderr: expect.stringMatching(/run.log:.*:1\n/),
    });
    await a.json(["gc", "--keep-last", "1"], { cwd });
    expect(filesUnder(join(a.store, "blobs")).some((bytes) => bytes.includes("some output"))).toBe(false);
  });
});
