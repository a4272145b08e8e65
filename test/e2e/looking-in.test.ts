import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { containerName, inside } from "../support/containers.ts";
import { builds, scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith, docker, services } from "../support/services.ts";
import { realTerminal } from "../support/terminal.ts";

const BENTO = builds.binary.join(" ");
const SOON = { timeout: 60_000, interval: 100 };

async function sandboxWith(...args) {
  const machine = scratch({ env: services.env });
  const app = machine.dir("app");
  writeFileSync(join(app, "bento.yaml"), "env:\n  GREETING: hello\n");
  writeFileSync(join(app, "index.html"), "served");
  const name = containerName("look");
  const address = `docker://${name}`;
  const migrated = await machine.bento(["migrate", app, address, "--image", busyboxImage(), ...args]);
  expect(migrated).toMatchObject({ code: 0 });
  const background = (...command) => {
    const started = machine.start(command);
    onTestFinished(() => void started.child.kill("SIGKILL"));
    return started;
  };
  const logs = async () => (await machine.bento(["sandbox", "logs", address])).stdout;
  return { machine, name, address, migrated, background, logs };
}

const page = (port) =>
  fetch(`http://127.0.0.1:${port}/`, { headers: { connection: "close" } }).then((reply) => reply.text());

describeWith(["docker", "tmux"], "looking in on a sandbox", () => {
  test("viewers share the terminal, which outlives them and follows migrations", async () => {
    const { machine, name, address } = await sandboxWith("-t", "--", "sh", "-c", "echo up on $(hostname); exec sh");
    const first = realTerminal(machine, `${BENTO} sandbox attach ${address}`);
    await first.shows(/up on/);
    await first.enter("stty size; echo $GREETING", /12 100\nhello/);
    first.tmux("resize-window", "-x", "70", "-y", "20");
    await first.enter("until [ \"$(stty size)\" = '20 70' ]; do sleep 0.1; done; echo re''sized", /resized/);

    const second = realTerminal(machine, `${BENTO} sandbox attach ${address} --detach-key ctrl-q`);
    await second.shows(/resized/);
    await second.enter("echo $((6*7)) > answer; cat answer", /42/);
    await first.shows(/42/);
    await second.press("C-q", /Detached.*\nexit 0\n echo/);

    await inside(name, "kill -9 $(ps | awk '/workload stream[s]/ { print $1 }')");
    await first.shows(/Lost the connection|42/);
    await expect.poll(() => inside(name, "ps"), SOON).toMatch(/workload streams/);
    await first.enter("echo still $(cat answer)", /still 42/);

    // A restart keeps the viewer, and one that cannot succeed keeps the workload.
    for (const program of ["hs", "./index.html"]) {
      const slip = await machine.bento(["sandbox", "restart", address, "--", program]);
      expect(slip).toMatchObject({ code: 2, stderr: expect.stringContaining("no such command") });
    }
    await first.enter("echo kept; exec sleep 600", /\nkept/);
    await machine.json(["sandbox", "restart", address]);
    await first.shows(/^up on/);
    await first.enter("stty size", /20 70/);

    const next = containerName("look");
    await machine.json(["migrate", address, `docker://${next}`, "--remove-source"]);
    await first.shows(`up on ${await inside(next, "hostname")}`);
    await first.enter("echo moved $(cat answer)", /moved 42/);
    await machine.json(["migrate", `docker://${next}`, machine.dir("back")]);
    await first.shows(/has moved to \S*\n?\S*back\nexit 0\n echo/);
  });

  test("a query is answered with nobody attached, and attach ends with the workload", async () => {
    const script = `stty raw -echo; printf '\\033[?1049h\\033[3;5H\\033[6n'; a=$(dd bs=1 count=6 2>/dev/null); printf 'at %s' "\${a#??}"; dd bs=1 count=1; exit 7`;
    const { machine, address } = await sandboxWith("-t", "--", "sh", "-c", script);
    const viewer = realTerminal(machine, `${BENTO} sandbox attach ${address}`);
    await viewer.shows(/^\n\n {4}at 3;5R/);
    await viewer.press("x", /exited with code 7.\nexit 7\n echo/);
    expect(viewer.tmux("display", "-p", "#{alternate_on}").trim()).toBe("0");
    const again = await machine.bento(["sandbox", "attach", address]);
    expect(again).toMatchObject({ code: 3, stderr: expect.stringContaining("has exited with code 7") });
  });

  test("shell, exec, logs and restart work with the workload's environment", async () => {
    const script = "printf '\\033[2J\\033[32m%s\\033[0m\\033]52;c;eA==\\007\\n' \"$GREETING\"; exec sleep 1000";
    const { machine, name, address, background, logs } = await sandboxWith("--", "sh", "-c", script);
    expect(await logs()).toBe("hello\n");
    const coloured = await machine.bento(["sandbox", "logs", address], { env: { FORCE_COLOR: "1" } });
    expect(coloured.stdout).toBe("\x1b[32mhello\x1b[0m\n\x1b[0m");
    expect((await machine.json(["sandbox", "logs", "--sidecar", address])).text).toContain("Watching /workspace");
    expect(
      await machine.bento([
        "sandbox",
        "exec",
        address,
        "--",
        "sh",
        "-c",
        "echo $GREETING $PWD $BENTO_SECRET_KEY; exit 4",
      ]),
    ).toMatchObject({ code: 4, stdout: "hello /workspace\n" });
    expect(await machine.bento(["sandbox", "exec", address, "--", "nothing"])).toMatchObject({ code: 127 });
    expect((await machine.bento(["sandbox", "attach", address])).stderr).toContain("restart --tty");

    const shell = realTerminal(machine, `${BENTO} sandbox shell ${address}`);
    await shell.shows(/workspace/);
    await shell.enter("sleep 500", /sleep 500/);
    await expect.poll(() => inside(name, "ps"), SOON).toMatch(/sleep 500/);
    await shell.press("C-c", /\^C/);
    await shell.enter("echo $GREETING; exit 5", /hello\nexit 5\n echo/);
    await realTerminal(machine, `${BENTO} sandbox exec -t ${address} -- tty`).shows(/\/dev\/pts\/\d+\nexit 0/);

    const follower = background("sandbox", "logs", "-f", address);
    await machine.json(["sandbox", "restart", address]);
    await expect.poll(() => follower.output.stdout, SOON).toBe("hello\nhello\n");
    await inside(name, "kill -9 $(ps | awk '/workload stream[s]/ { print $1 }')");
    await expect.poll(() => follower.output.stderr, SOON).toContain("Lost the connection");
    await machine.json(["sandbox", "restart", "-t", address, "--", "sh", "-c", "trap '' TERM HUP; tty; sleep 2000"]);
    await expect.poll(() => follower.output.stdout, SOON).toMatch(/^hello\nhello\n\/dev\/pts\/\d+\n$/);
    expect(await inside(name, "ps")).not.toContain("sleep 1000");

    const next = `docker://${containerName("look")}`;
    await machine.json(["migrate", address, next]);
    await expect.poll(() => follower.output.stdout, SOON).toMatch(/(\/dev\/pts\/\d+\n){2}$/);
    await machine.json(["sandbox", "restart", "--no-tty", next, "--", "sleep", "3000"]);
    expect((await machine.bento(["sandbox", "exec", next, "--", "ps"])).stdout).not.toContain("sleep 2000");
    follower.child.kill("SIGINT");
    expect(await follower.done).toMatchObject({ code: 0 });
  });

  test("a flood of output leaves a bounded log with its last lines", async () => {
    const flood =
      "for i in $(seq 40); do yes 'a line of a flood' | head -c 1000000; sleep 0.05; done; echo; echo last; sleep 1000";
    const { name, logs } = await sandboxWith("--", "sh", "-c", flood);
    await expect.poll(logs, SOON).toMatch(/flood\n.*\nlast\n$/);
    await expect
      .poll(async () => Number(await inside(name, "cat /tmp/bento-0/*.log* | wc -c")), SOON)
      .toBeLessThan(10_000_000);
  });

  test("forward reaches loopback, carries both directions at once, and follows a migration", async () => {
    const servers = "httpd -p 127.0.0.1:3000; httpd -p 8000; nc -ll -p 4000 -e cat";
    const { machine, address, migrated, background } = await sandboxWith("-p", "0:8000", "--", "sh", "-c", servers);
    expect(await page(/Port 8000 is published at 127.0.0.1:(\d+)/.exec(migrated.stderr)[1])).toBe("served");

    const forward = background("--json", "sandbox", "forward", address, "0:3000", "0:4000", "0:5000");
    await expect.poll(() => forward.output.stdout, SOON).toContain("\n");
    const [web, echo, closed] = JSON.parse(forward.output.stdout).ports;
    expect(web).toMatchObject({ host: "127.0.0.1", port: 3000 });
    expect(await page(web.hostPort)).toBe("served");
    await expect(page(closed.hostPort)).rejects.toThrow();
    await expect.poll(() => forward.output.stderr, SOON).toContain("Nothing listens on port 5000");

    const socket = connect(echo.hostPort, "127.0.0.1");
    for (const message of [Buffer.of(0, 255, 10), Buffer.from("again")]) {
      socket.write(message);
      expect((await once(socket, "data"))[0]).toEqual(message);
    }
    let received = 0;
    await once(socket.on("data", (bytes) => (received += bytes.length)).end(Buffer.alloc(10_000_000)), "close");
    expect(received).toBe(10_000_000);

    const next = containerName("look");
    const moved = await machine.bento(["migrate", address, `docker://${next}`]);
    expect(await page(/Port 8000 is published at 127.0.0.1:(\d+)/.exec(moved.stderr)[1])).toBe("served");
    await inside(next, "echo -n moved > /workspace/index.html");
    expect(await page(web.hostPort)).toBe("moved");
  });

  test("a published port that the source holds goes to a free one, and comes back at the next move", async () => {
    const { machine, address } = await sandboxWith("-p", "18431:8000", "--", "httpd", "-f", "-p", "8000");
    const [second, third] = [containerName("look"), containerName("look")];
    const moved = await machine.bento(["migrate", address, `docker://${second}`, "--remove-source"]);
    expect(moved.stderr).toContain("because the source still has 18431");
    await machine.json(["migrate", `docker://${second}`, `docker://${third}`]);
    expect(await docker(["port", third])).toBe("8000/tcp -> 127.0.0.1:18431");
    expect(await page(18431)).toBe("served");
  });
});
