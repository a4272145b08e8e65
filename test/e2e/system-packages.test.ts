import { expect, test } from "vitest";
import { PATIENTLY } from "../support/cluster.ts";
import { containerName, inside } from "../support/containers.ts";
import { newRemote, ownPod, setUp } from "../support/kubernetes/sandboxes.ts";
import { INSTALL, PACKAGES_DIR } from "../support/services/full-debian.ts";
import {
  busyboxImage,
  describeWith,
  docker,
  fullDebianImage,
  runTool,
  services,
  uniqueName,
} from "../support/services.ts";

const DATABASE = [
  "setpriv",
  "--reuid=redis",
  "--regid=redis",
  "--init-groups",
  "redis-server",
  "--dir",
  "/var/lib/redis",
  "--appendonly",
  "yes",
  "--appendfsync",
  "always",
];
const TOOLS = `semver -i minor 1.2.3; python3 -B -c 'import markupsafe._speedups as s; print(s._escape_inner("<"))'; getcap /usr/local/bin/bind`;
const TOOLS_SAY = "1.3.0\n&lt;\n/usr/local/bin/bind cap_net_bind_service=ep";
/** What differs between any two containers, and what the database writes. */
const UNLIKE =
  "^(dev|proc|sys|run|tmp|opt/bento|var/(cache/apt|lib/redis)|root/\\.(cache|local|npm)|\\.dockerenv|usr/local/bin/bento|etc/(hosts|hostname|resolv.conf|mtab|\\.pwd\\.lock)|workspace)";

/** Every path of `docker export`, with its type, mode, owner, link, capabilities and content. */
function exported(name) {
  const script = `
import hashlib, re, sys, tarfile
tar = tarfile.open(fileobj=sys.stdin.buffer, mode="r|")
for one in tar:
    if re.match(sys.argv[1], one.name): continue
    content = (hashlib.md5(tar.extractfile(one).read()).hexdigest(), int(one.mtime)) if one.isreg() else one.linkname
    print(one.name, one.type, oct(one.mode), one.uid, one.gid, content, ascii(one.pax_headers.get("SCHILY.xattr.security.capability")))`;
  return runTool("sh", ["-c", 'docker export "$0" | python3 -c "$1" "$2"', name, script, UNLIKE]).then((text) =>
    text.split("\n"),
  );
}

describeWith(["debian", "kubernetes", "python3"], "system changes on a real cluster", () => {
  test("real packages work after Docker, Kubernetes and Docker again, and as an image", {
    timeout: 900_000,
  }, async () => {
    const { cluster, machine, at, template } = await setUp({ restricted: false });
    Object.assign(machine.env, services.env);
    const image = await cluster.image(fullDebianImage());
    const [one, three] = [containerName("packages"), containerName("packages")];
    await docker(["run", "--detach", "--name", one, image, "sleep", "infinity"]);
    await docker(["cp", PACKAGES_DIR, `${one}:/tmp/packages`]);
    await inside(
      one,
      `set -e; ${INSTALL}; mkdir /workspace; echo work > /workspace/file; rm -r /usr/share/man /usr/bin/tac
      cp /bin/true /usr/local/bin/bind; setcap cap_net_bind_service=ep /usr/local/bin/bind`,
    );
    const expected = await exported(one);
    expect(expected.length).toBeGreaterThan(5000);

    const asRoot = template({
      securityContext: { runAsUser: 0 },
      containers: [{ name: "workload", env: [{ name: "HOME", value: "/root" }] }],
    });
    await machine.json(["migrate", `docker://${one}`, at("two"), "--system", ...asRoot, "--", ...DATABASE]);
    expect(await cluster.sh("two", TOOLS)).toBe(TOOLS_SAY);
    await expect.poll(() => cluster.sh("two", "redis-cli set place pod"), PATIENTLY).toBe("OK");

    await machine.json(["migrate", at("two"), `docker://${three}`]);
    expect(await inside(three, TOOLS)).toBe(TOOLS_SAY);
    await expect.poll(() => inside(three, "redis-cli get place"), PATIENTLY).toBe("pod");
    expect(await exported(three)).toEqual(expected);

    const back = machine.dir("back");
    await machine.json(["migrate", `docker://${three}`, back]);
    const { packages } = (await machine.json(["inspect"], { cwd: back })).system;
    const names = packages.map(({ manager, name }) => `${manager} ${name.toLowerCase()}`);
    expect(names).toEqual(expect.arrayContaining(["dpkg redis-server", "npm semver", "pip markupsafe"]));
    const made = `bento-test/${uniqueName("made")}:latest`;
    await machine.json(["image", "latest", `docker://${made}`], { cwd: back });
    await cluster.create(ownPod("made", "", { containers: [{ name: "workload", image: await cluster.image(made) }] }));
    await expect.poll(() => cluster.sh("made", "redis-cli get place; cat file"), PATIENTLY).toBe("pod\nwork");
    expect(await cluster.sh("made", `${TOOLS}; ! command -v tac`)).toBe(TOOLS_SAY);
  });

  test("a pod that was injected with --system hands them to its replacement, and to a container", async () => {
    const { cluster, machine, at, inject, migrate } = await setUp({ restricted: false });
    Object.assign(machine.env, services.env);
    const script = "cat /etc/made >> /workspace/seen; echo first >> /etc/made; rm -f /bin/vi; exec sleep 1000";
    const pod = await inject(ownPod("own", script), "--system", "--remote", newRemote());
    expect(await inject(pod, "--system")).toEqual(pod);
    await cluster.create(pod);
    await expect.poll(() => cluster.sh("own", "cat /etc/made"), PATIENTLY).toBe("first");
    await cluster.evict("own");
    await cluster.create(pod);
    await expect.poll(() => cluster.sh("own", "cat /workspace/seen /etc/made"), PATIENTLY).toBe("first\nfirst\nfirst");

    const two = containerName("injected");
    await migrate(at("own"), `docker://${two}`, "--", "sleep", "1000");
    expect(await inside(two, "cat /etc/made; [ ! -e /bin/vi ]")).toBe("first\nfirst");
    const nameless = ownPod("own", "", { containers: [{ name: "workload", image: busyboxImage() }] });
    await expect(inject(nameless, "--system")).rejects.toThrow("must name a command");
  });

  test("a restricted pod carries its home, and refuses root's files", async () => {
    const { cluster, machine, app, at, fromImages, migrate } = await setUp();
    Object.assign(machine.env, services.env);
    await migrate(app, at("one"), ...fromImages, "--system");
    await cluster.sh("one", "mkdir ~/bin; echo mine > ~/bin/tool");
    const two = containerName("home");
    await migrate(at("one"), `docker://${two}`, "--image", busyboxImage());
    expect(await inside(two, "cd /home/agent; cat ~/bin/tool; echo more > ~/more")).toBe("mine");
    await migrate(`docker://${two}`, at("three"), ...fromImages);
    expect(await cluster.sh("three", "cat ~/bin/tool ~/more")).toBe("mine\nmore");

    await inside(two, "echo root > /etc/new");
    const refused = await machine.bento(["migrate", `docker://${two}`, at("four"), "--system", ...fromImages]);
    expect(refused).toMatchObject({ code: 7, stderr: expect.stringContaining("/etc/new belongs to user 0") });
  });
});
