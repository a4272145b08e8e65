import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { tokenRegistry } from "../support/hosted-registries.ts";
import { fingerprintAt, shellAt, smallWorkspace } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services, startRegistry, uniqueName } from "../support/services.ts";
import { sandbox, until } from "../support/sidecar.ts";
import { writeTree } from "../support/tree.ts";

describeWith(["docker", "registry", "htpasswd"], "the login that a sandbox gets", () => {
  function setUp(host: string, env: Record<string, string>) {
    const machine = scratch({ env: { ...services.env, ...env } });
    const name = uniqueName("login");
    onTestFinished(() => docker(["rm", "--force", name]).then(String, String));
    const [dir, address, remote] = [smallWorkspace(machine.dir("app")), `docker://${name}`, `${host}/team/${name}`];
    const create = (...more) =>
      machine.bento(["--json", "migrate", dir, address, "--image", busyboxImage(), "--via", remote, ...more]);
    const holders = (...secrets) =>
      shellAt(
        machine,
        address,
        `grep -rl ${secrets.map((text) => `-e '${text}'`).join(" ")} /root /tmp /run /workspace || true`,
      );
    const listed = async () => (await machine.json(["sandbox", "ls"])).sandboxes.find((one) => one.name === name);
    return { machine, dir, address, remote, create, holders, listed };
  }

  test.for(["basic", "GHCR"])(
    "%s: none, so this machine carries the files, and the sidecar is shown not to push",
    async (kind) => {
      await using basic = kind === "basic" ? await startRegistry({ auth: "basic" }) : undefined;
      const registry = basic ?? (await tokenRegistry("GHCR"));
      const host = basic?.containerHost ?? registry.host;
      const { machine, dir, address, remote, create, holders, listed } = setUp(host, {
        DOCKER_AUTH_CONFIG: registry.dockerConfig,
      });
      const { stdout, stderr } = await create();
      expect(stderr).toMatch(/Relaying through this machine[\s\S]*cannot push/);
      expect(JSON.parse(stdout)).toMatchObject({ route: "relay", via: remote, withheld: [] });
      const { auth } = JSON.parse(registry.dockerConfig).auths[host];
      expect(await holders(registry.password, btoa(registry.password), auth)).toBe("");
      await machine.json(["open", remote, "copy"], { env: { BENTO_STORE: machine.dir("store") } });
      expect(await fingerprintAt(machine, join(machine.root, "copy"))).toBe(await fingerprintAt(machine, dir));

      await shellAt(machine, address, "echo later > notes");
      await machine.json(["save", "--sandbox", address]);
      await until(async () =>
        /cannot push.*needs a login/.test((await machine.bento(["status", "--sandbox", address])).stdout),
      );
      expect((await listed()).pushError).toMatch(/needs a login/);

      await machine.json(["migrate", address, "back", "--via", remote]);
      expect((await machine.bento(["cat", remote, "notes"], { cwd: dir })).stdout).toBe("later\n");
    },
  );

  test("with --share-login, the login and a private CA, which are forgotten when the work leaves", async () => {
    await using registry = await startRegistry({ auth: "basic", tls: true });
    const { machine, dir, address, remote, create, holders } = setUp(registry.containerHost, {
      DOCKER_AUTH_CONFIG: registry.dockerConfig,
    });
    const [certificate, key] = [registry.caFile, registry.keyFile].map((file) => readFileSync(file, "utf8"));
    writeTree(machine.home, { [`.docker/certs.d/${registry.containerHost}/ca.crt`]: certificate + key });
    expect(JSON.parse((await create("--share-login")).stdout)).toMatchObject({ route: "registry" });
    expect(await holders("PRIVATE KEY")).toBe("");
    await shellAt(machine, address, "echo later > notes");
    await machine.json(["save", "--sandbox", address]);
    await until(async () => (await machine.bento(["cat", remote, "notes"], { cwd: dir })).stdout === "later\n");

    await machine.json(["migrate", address, "back", "--relay"]);
    expect(await holders(btoa(`${registry.username}:${registry.password}`))).toBe("");
  });

  test.for(["Quay", "Docker Hub"] as const)(
    "%s: a limited token, also for a repository that is yet to be made",
    async (kind) => {
      const registry = await tokenRegistry(kind);
      const env = { DOCKER_AUTH_CONFIG: registry.dockerConfig, BENTO_PLAINHTTP: "1" };
      const { machine, address, remote, create, holders } = setUp(registry.host, env);
      // A target that exists is checked before the source has pushed anything.
      await machine.json(["migrate", machine.dir("empty"), address, "--image", busyboxImage()]);
      expect(JSON.parse((await create()).stdout)).toMatchObject({ route: "registry" });
      expect(await holders(registry.password, registry.auth)).toBe("");

      const box = sandbox({ env });
      const sidecar = box.start(["sidecar", "--remote", `${remote}-new`, "--", "sh", "-c", "echo first > notes"]);
      expect(await sidecar.done).toMatchObject({ code: 0 });
      expect((await machine.bento(["cat", `${remote}-new`, "notes"])).stdout).toBe("first\n");
    },
  );
});
