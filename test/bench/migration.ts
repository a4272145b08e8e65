import { join } from "node:path";
import { fillDebian, importImage } from "../support/services/images.ts";
import { type Bench, bento, median, perBuild, type Row, race, run, type Sample } from "./measure.ts";

const WRITER = ["sh", "-c", "while :; do date >> log; sleep 0.05; done"];

/** From container to container through a registry that has never seen the workspace, while a process writes. */
export function* migration(bench: Bench, registry: string): Generator<Row> {
  const image = importImage("bento-bench/debian:latest", fillDebian, bench.env, join(bench.root, "image.lock"));
  const docker = (...args: string[]) => run(bench, ["docker", ...args]);
  const prefix = `bench-${process.pid}`;
  const [one, two] = [`${prefix}-one`, `${prefix}-two`];
  const pauses = perBuild(bench, (): number[] => []);
  let round = 0;

  const inFreshSource = (contender: () => Sample) => () => {
    try {
      bento(bench, "binary", ["migrate", bench.app, `docker://${one}`, "--image", image, "--", ...WRITER]);
      return contender();
    } finally {
      run(bench, `docker rm --force --volumes ${one} ${two} 2>/dev/null || true`);
    }
  };
  const samples = race(bench.runs, {
    ...perBuild(bench, (build) =>
      inFreshSource(() => {
        // A new repository each time. The registry cannot tell that it has the blobs under another name.
        const via = `${registry}/${prefix}/round-${++round}`;
        const args = ["migrate", `docker://${one}`, `docker://${two}`, "--via", via, "--json", "--log-level", "info"];
        const sample = bento(bench, build, args);
        pauses[build].push(JSON.parse(sample.stdout).pauseMs);
        // The command goes on: it sees the workload settle, sends earlier checkpoints and releases the source.
        const started = JSON.parse(/^.*has started.*$/m.exec(sample.stderr)[0]);
        return { ...sample, ms: new Date(started.time).getTime() - sample.startedAt };
      }),
    ),
    copy: inFreshSource(() => {
      docker("run", "--detach", "--name", two, image, "sleep", "infinity");
      // A copy needs a still source too, so all of its time is pause.
      docker("pause", one);
      return run(bench, `docker cp ${one}:/workspace - | docker cp - ${two}:/`);
    }),
  });
  const peer: Row["peer"] = ["piped `docker cp`", samples.copy.ms];
  const work = "Docker to Docker through a registry, until the workload runs";
  yield { work, unit: "ms", ours: perBuild(bench, (build) => samples[build].ms), peer, target: 0.5 };
  yield { work: "Its pause", unit: "ms", ours: perBuild(bench, (build) => median(pauses[build])), peer, target: 0.05 };
  yield {
    work: "Its controller's peak memory",
    unit: "MB",
    ours: perBuild(bench, (build) => samples[build].peakMb),
    target: 300,
  };
}
