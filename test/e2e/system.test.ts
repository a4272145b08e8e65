import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { containerName, inside, stateOf } from "../support/containers.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, runTool, services, uniqueName } from "../support/services.ts";

const SOON = { timeout: 60_000, interval: 250 };
const HASH = "$6$saltsalt$0123456789abcdefghijklmnopqrstuvwxyz";
const CHANGES = `
mkdir -p /opt/tool/bin /srv/empty /usr/local/lib/node_modules/tool /var/cache/apt
echo '#!/bin/sh' > /opt/tool/bin/run; chmod 4755 /opt/tool/bin/run; ln /opt/tool/bin/run /opt/tool/again
echo '{"version": "1.2.3"}' > /usr/local/lib/node_modules/tool/package.json
echo data > '/srv/.wh.odd name'; chown 70:71 '/srv/.wh.odd name' /srv/empty; chmod 700 /srv/empty
ln -s /opt/tool /etc/tool; echo 'db:x:70:71::/srv:/bin/sh' >> /etc/passwd; echo 'db:${HASH}:1::::::' > /etc/shadow
rm /bin/vi; rm -r /home/agent; echo file > /home/agent; echo mine > /root/.profile; echo cached > /var/cache/apt/x`;
const LISTING = `cd /; find bin etc home opt/tool root/.profile srv usr/local/lib | grep -Ev '^etc/(hosts|hostname|resolv.conf|mtab)$' | sort |
while read -r path; do stat -c '%N %a %u:%g' "$path"; [ ! -f "$path" ] || [ -L "$path" ] || stat -c '%h %s %Y' "$path"; done
cat etc/passwd etc/shadow`;

/** A container that bento did not create. */
async function container(script, image = busyboxImage()) {
  const name = containerName("system");
  await docker(["run", "--detach", "--name", name, image, "sleep", "infinity"]);
  await inside(name, `set -e; mkdir -p /workspace; echo work > /workspace/file; ${script}`);
  return name;
}

function laptop() {
  const machine = scratch({ env: services.env });
  const migrate = (from, to, ...args) => machine.bento(["migrate", `docker://${from}`, `docker://${to}`, ...args]);
  return { ...machine, migrate };
}

describeWith(["docker", "registry", "skopeo"], "system changes", () => {
  test("they move with owners, links and deletions, stay on, and make a runnable image", async () => {
    const machine = laptop();
    const [one, two, three] = [await container(CHANGES), containerName("system"), containerName("system")];
    const expected = await inside(one, LISTING);
    expect(await machine.migrate(one, two, "--system", "--", "sleep", "1000")).toMatchObject({ code: 0 });
    expect(await inside(two, LISTING)).toBe(expected);
    expect(await inside(two, "ls /var/cache/apt /bin/vi 2>&1 | grep -c 'No such'")).toBe("2");

    await inside(
      two,
      "rm /opt/tool/again; echo later > /srv/later; sed -i s/1.2.3/2.0.0/ /usr/local/lib/node_modules/tool/package.json",
    );
    const via = `${services.containerRegistry}/${uniqueName("system")}`;
    const later = await inside(two, LISTING);
    expect(await machine.migrate(two, three, "--via", via)).toMatchObject({ code: 0 });
    expect(await inside(three, LISTING)).toBe(later);

    const back = machine.dir("back");
    const returned = await machine.bento(["migrate", `docker://${three}`, back]);
    expect(returned).toMatchObject({ code: 0, stderr: expect.stringContaining("not applied here") });
    expect(existsSync(join(back, "opt"))).toBe(false);
    const { system } = await machine.json(["inspect"], { cwd: back });
    expect(system.packages).toEqual([{ manager: "npm", name: "tool", version: "2.0.0" }]);
    expect(system.files).toEqual(expect.arrayContaining(["/etc/shadow", "/srv/later"]));

    writeFileSync(join(back, "file"), "edited here\n");
    await machine.json(["save"], { cwd: back });
    const four = `docker://${containerName("system")}`;
    const untrusted = await machine.bento(["migrate", back, four, "--system", "--image", busyboxImage()]);
    expect(untrusted).toMatchObject({ code: 7, stderr: expect.stringContaining("--trust") });

    await machine.json(["open", "latest", four, "--system", "--trust"], { cwd: back });
    expect(await inside(four.slice("docker://".length), "cat /srv/later")).toBe("later");

    const [loaded, pushed] = [uniqueName("made"), `${services.registry}/${uniqueName("made")}`];
    onTestFinished(async () => void (await docker(["rmi", "--force", loaded, pushed]).catch(() => {})));
    await machine.json(["image", "latest", `docker://${loaded}`], { cwd: back });
    const base = `${services.registry}/${uniqueName("base")}`;
    await docker(["tag", busyboxImage(), base]);
    await docker(["push", base]);
    await machine.json(["image", "latest", pushed, "--base", base], {
      cwd: back,
      env: { DOCKER_HOST: "unix:///nonexistent" },
    });
    const withoutShadow = (text) => text.replace(/'?etc\/shadow.*\n.*\n/, "").replace(/\ndb:[$!].*$/, "");
    for (const image of [loaded, pushed]) {
      const run = (script) => docker(["run", "--rm", image, "sh", "-c", script]);
      expect(withoutShadow(await run(LISTING))).toBe(withoutShadow(later).replace(".wh.", "__bento_escaped__.wh."));
      expect(await run("cat file /etc/shadow")).toBe("edited here\ndb:!:1::::::");
      expect(await docker(["inspect", "--format", "{{.Config.Cmd}}", image])).toBe("[sleep 1000]");
    }
    const layersOf = async (name) =>
      JSON.parse(await runTool("skopeo", ["inspect", "--tls-verify=false", `docker://${name}`])).Layers;
    expect((await layersOf(pushed)).slice(0, -2)).toEqual(await layersOf(base));
  });

  test("without the flag they are named, and a target that they do not fit is refused", async () => {
    const machine = laptop();
    const one = await container(CHANGES);
    const otherImage = uniqueName("other");
    onTestFinished(async () => void (await docker(["rmi", "--force", otherImage])));
    await docker(["commit", await container("echo x > /bin/extra"), otherImage]);
    const two = containerName("system");
    const other = await machine.migrate(one, two, "--system", "--image", otherImage);
    expect(other).toMatchObject({ code: 7, stderr: expect.stringContaining("npm install --global tool@1.2.3") });
    const unable = await machine.migrate(one, two, "--system", "-o", "user=agent");
    expect(unable).toMatchObject({ code: 7, stderr: expect.stringContaining("cannot be written here") });
    expect([await stateOf(one), await stateOf(two)]).toEqual(["running", "absent"]);
    const plain = await machine.migrate(one, two);
    expect(plain).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(/stay behind: tool \(\d+ changed files in \/etc/),
    });
    await docker(["kill", one]);
    const stopped = await machine.migrate(one, containerName("system"), "--system");
    expect(stopped).toMatchObject({ code: 0, stdout: expect.stringContaining("after the last save") });
  });

  test("a source is not removed while it has another user's files", async () => {
    const [one, two] = [containerName("system"), containerName("system")];
    await docker([
      "run",
      "--detach",
      "--name",
      one,
      "--user",
      "agent",
      "-w",
      "/home/agent/app",
      busyboxImage(),
      "sleep",
      "infinity",
    ]);
    await docker(["exec", "--user", "0", one, "sh", "-c", "echo work > file; chown agent .; echo root > /etc/roots"]);
    const moved = await laptop().migrate(
      `${one}/home/agent/app`,
      two,
      "--system",
      "--remove-source",
      "-o",
      "user=agent",
    );
    expect(moved).toMatchObject({ code: 7, stdout: expect.stringContaining("/etc/roots") });
    expect(await stateOf(one)).not.toBe("absent");
  });

  test("a file that is deleted in one home goes from another, and a changed file of the image is named", async () => {
    const machine = laptop();
    const [one, two] = [await container("mkdir /root/d; touch /root/d/gone /root/stays"), containerName("system")];
    await docker(["run", "--detach", "--name", two, "-e", "HOME=/home/agent", busyboxImage(), "sleep", "infinity"]);
    expect(await machine.migrate(one, two, "--system")).toMatchObject({ code: 0 });
    await inside(two, "rm -r /home/agent/d");
    expect(await machine.migrate(two, one)).toMatchObject({ code: 0 });
    expect(await inside(one, "ls /root")).toBe("stays");
    await inside(two, "echo own:x:9: >> /etc/group");
    expect(await machine.migrate(one, two)).toMatchObject({
      code: 7,
      stderr: expect.stringContaining("has changed /etc/group"),
    });
  });

  test("a rollback undoes them, and a target's own changes are kept aside", async () => {
    const machine = laptop();
    const one = await container(CHANGES);
    const two = await container(
      "mkdir -p /opt/tool /srv /usr/local/lib; echo own > /etc/own; touch /etc/shadow /root/.profile",
    );
    const before = await inside(two, LISTING);
    const failed = await machine.migrate(one, two, "--system", "--settle", "5", "--", "sh", "-c", "exit 3");
    expect(failed.stderr).toMatch(/exit\w* with (status|code) 3/);
    expect(await inside(two, LISTING)).toBe(before);

    const expected = await inside(one, LISTING);
    const moved = await machine.migrate(one, two, "--system");
    expect(await inside(two, LISTING)).toBe(expected);
    expect(await inside(two, `cat ${/own changes to .* are kept in (\S+)/.exec(moved.stderr)[1]}/etc/own`)).toBe("own");
  });

  test("a sidecar saves them by itself and at its end, sealed, and a replacement has them before its workload", async () => {
    const machine = laptop();
    const app = machine.dir("app");
    writeFileSync(join(app, "bento.yaml"), "system:\n  enabled: true\n  ignore: [/srv/skip]\n");
    const via = `${services.containerRegistry}/${uniqueName("system")}`;
    const one = containerName("system");
    await machine.json(["migrate", app, `docker://${one}`, "--image", busyboxImage(), "--via", via]);
    await inside(one, "bento save");
    const { digest: first } = await machine.json(["inspect", via]);
    await inside(one, `set -e; ${CHANGES}; echo x > /srv/skip`);
    await docker(["stop", one]);

    const { system } = await machine.json(["diff", `${via}@${first}`, via]);
    expect(system.packages).toEqual([{ manager: "npm", name: "tool", to: "1.2.3" }]);
    expect(system.files).toEqual(expect.arrayContaining([{ path: "/opt/tool/bin/run", status: "added" }]));
    const everything = await runTool("sh", [
      "-c",
      `for f in $(find ${machine.store} -type f); do gzip -dcf $f; done | grep -ac 'saltsalt\\|odd name'`,
    ]);
    const leaked = await runTool("sh", [
      "-c",
      `for f in $(find ${machine.store} -type f); do gzip -dcf $f; done | grep -ac saltsalt || :`,
    ]);
    expect([Number(everything) > 0, leaked]).toEqual([true, "0"]);

    const engine = await docker(["inspect", "--format", "{{range .Mounts}}{{.Name}}{{end}}", one]);
    const record = await runTool("sh", ["-c", `docker cp ${one}:/tmp/bento-0 - | tar -xO --wildcards '*.launch.json'`]);
    const key = `BENTO_SECRET_KEY=${JSON.parse(record).launch.sidecarEnv.BENTO_SECRET_KEY}`;
    const sidecar = (name, env, ...args) =>
      docker([
        "run",
        "--detach",
        "--name",
        name,
        "-v",
        `${engine}:/opt/bento:ro`,
        ...(name === replacement ? ["-v", "/root"] : name === restarted ? ["--volumes-from", replacement] : []),
        "-w",
        "/workspace",
        "-e",
        "BENTO_PLAINHTTP=1",
        "-e",
        "BENTO_SYSTEM=1",
        "-e",
        env,
        busyboxImage(),
        "/opt/bento/bin/bento",
        "sidecar",
        ...args,
      ]);
    const logsOf = (name) => runTool("sh", ["-c", `docker logs ${name} 2>&1`]);
    const [keyless, template, replacement, restarted] = ["keyless", "template", "replacement", "restarted"].map(
      containerName,
    );
    await sidecar(keyless, "NO=key", "--remote", via, "--", "echo", "ran");
    await sidecar(template, key, "--from", via, "--", "echo", "ran");
    for (const name of [keyless, template]) expect(await docker(["wait", name])).not.toBe("0");
    expect(await logsOf(keyless)).toContain("which no key here opens");
    expect(await logsOf(template)).toContain("pass --trust");

    const [plain, plainRemote] = [containerName("plain"), `${services.containerRegistry}/${uniqueName("plain")}`];
    await sidecar(plain, "BENTO_SYSTEM=0", "--from", via, "--remote", plainRemote, "--", "true");
    expect(await docker(["wait", plain]), await logsOf(plain)).toBe("0");
    expect((await machine.json(["inspect", plainRemote])).system).toBeUndefined();

    await sidecar(
      replacement,
      key,
      "--remote",
      via,
      "--max-wait",
      "1",
      "--",
      "sh",
      "-c",
      "cat /etc/shadow; ls /srv; echo new > /srv/new; sleep 1000",
    );
    await expect.poll(() => docker(["logs", replacement]), SOON).toContain(`db:${HASH}:1::::::\nempty`);
    const files = async () => (await machine.json(["inspect", via])).system.files;
    await expect.poll(files, SOON).toContain("/srv/new");
    expect(await files()).not.toContain("/srv/skip");

    // As when a pod's container restarts: a new root, and a home that is newer than the last save.
    await docker(["kill", replacement]);
    const write = "echo newer > /root/.profile; echo unsaved > /root/unsaved";
    await docker(["run", "--rm", "--volumes-from", replacement, busyboxImage(), "sh", "-c", write]);
    await sidecar(restarted, key, "--remote", via, "--", "cat", "/srv/new", "/root/.profile", "/root/unsaved");
    expect(await docker(["wait", restarted]), await logsOf(restarted)).toBe("0");
    expect(await docker(["logs", restarted])).toContain("new\nnewer\nunsaved");
    expect(await files()).toContain("/root/unsaved");
  });
});
