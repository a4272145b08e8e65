import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fillFullDebian, hasFullDebian, INSTALL, PACKAGES_DIR } from "../support/services/full-debian.ts";
import { importImage } from "../support/services/images.ts";
import { type Bench, bento, median, type Row, run } from "./measure.ts";

const WRITER = ["sh", "-c", "while :; do date >> /var/log/work; sleep 0.05; done"];
/** One of the sidecar's looks at the system falls in this time. */
const IDLE_MS = 62_000;

/** A Debian container in which packages were installed moves through a registry that has its image. */
export async function* system(bench: Bench, registry: string): AsyncGenerator<Row> {
  if (!hasFullDebian()) throw new Error("Run `npm run test:tools` first");
  const docker = (...args: string[]) => run(bench, ["docker", ...args]);
  const prefix = `bench-${process.pid}-system`;
  const [one, two] = [`${prefix}-one`, `${prefix}-two`];
  const image = `${registry}/${prefix}/base`;
  docker(
    "tag",
    importImage("bento-bench/full-debian", fillFullDebian, bench.env, join(bench.root, "image.lock")),
    image,
  );
  docker("push", image);
  const removeBoth = () => run(bench, `docker rm --force --volumes ${one} ${two} 2>/dev/null || true`);
  function startSource(): void {
    removeBoth();
    docker("run", "--detach", "--name", one, image, "sleep", "infinity");
    docker("cp", PACKAGES_DIR, `${one}:/tmp/packages`);
    docker("exec", one, "sh", "-ec", `${INSTALL}; mkdir /workspace; echo work > /workspace/file`);
    // As much again as a compiler or a browser would add.
    docker("exec", one, "cp", "-r", "/usr/local/lib/node_modules", "/usr/local/bin/node", "/usr/lib/python3", "/opt");
    docker("exec", "--detach", one, ...WRITER);
  }

  const [pauses, commits] = [[], []];
  let via = "";
  try {
    for (let round = 0; round < bench.runs; round++) {
      startSource();
      const committed = `${registry}/${prefix}/commit-${round}`;
      const steps = [`commit ${one} ${committed}`, `push ${committed}`, `rmi ${committed}`, `pull ${committed}`];
      const script = [...steps, `run --detach --name ${two} ${committed} sleep infinity`].map(
        (step) => `docker ${step}`,
      );
      commits.push(run(bench, script.join(" && ")).ms);
      docker("rm", "--force", two);
      via = `${registry}/${prefix}/round-${round}`;
      const args = [
        "migrate",
        `docker://${one}`,
        `docker://${two}`,
        "--system",
        "--via",
        via,
        "--json",
        "--",
        ...WRITER,
      ];
      pauses.push(JSON.parse(bento(bench, "binary", args).stdout).pauseMs);
    }
    const peer: Row["peer"] = ["`docker commit`, `push`, `pull`, `run`", median(commits)];
    yield { work: "Pause of a move with `--system`", unit: "ms", ours: { binary: median(pauses) }, peer, target: 0.1 };

    bento(bench, "binary", ["sandbox", "restart", `docker://${two}`, "--", "sleep", "infinity"]);
    const cpuMs = () => {
      const stats = docker("exec", two, "sh", "-c", "cat /proc/[0-9]*/stat").stdout.trim().split("\n");
      return stats
        .map((line) => line.split(") ")[1].split(" "))
        .reduce((sum, f) => sum + (Number(f[11]) + Number(f[12])) * 10, 0);
    };
    await sleep(IDLE_MS);
    const before = cpuMs();
    await sleep(IDLE_MS);
    const idle = ((cpuMs() - before) / IDLE_MS) * 100;
    yield { work: "Idle sandbox with `--system`: share of a core", unit: "%", ours: { binary: idle }, target: 3 };

    docker("exec", two, "sh", "-c", "echo '# note' >> /etc/redis/redis.conf; echo 'alias l=ls' >> ~/.bashrc");
    const later = bento(bench, "binary", ["migrate", `docker://${two}`, `docker://${one}`, "--json"]);
    const sent = JSON.parse(later.stdout).bytesSent / 1000;
    yield { work: "Sent for a later small system change", unit: "KB", ours: { binary: sent }, target: 1000 };
  } finally {
    removeBoth();
  }
}
