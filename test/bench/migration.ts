import { availableParallelism } from "node:os";
import { join } from "node:path";
import { fillDebian, importImage } from "../support/services/images.ts";
import { type Bench, bento, fresh, median, perBuild, type Row, race, run, type Sample, storeOf } from "./measure.ts";

const WRITER = ["sh", "-c", "while :; do date >> log; sleep 0.05; done"];
/** A new sidecar begins with a scan and a save, which would be timed too. */
const SETTLE_SECONDS = "3";
const ROUTES = { registry: "through a registry", relay: "by relay" };

/** A folder with the workspace's shards as uncompressed tars. */
function plainShards(bench: Bench): string {
  const tars = fresh(join(bench.root, "tars"));
  bento(bench, "binary", ["save"]);
  const blobs = join(storeOf(bench, "binary"), "blobs/sha256");
  run(bench, `for blob in *; do gzip -t $blob 2>/dev/null && gzip -dc < $blob > ${tars}/$blob; done; true`, {}, blobs);
  return tars;
}

/** From container to container while a process writes. The registry has never seen the workspace. */
export function* migration(bench: Bench, registry: string): Generator<Row> {
  const image = importImage("bento-bench/debian:latest", fillDebian, bench.env, join(bench.root, "image.lock"));
  const docker = (...args: string[]) => run(bench, ["docker", ...args]);
  const containers: string[] = [];
  const pauses: Record<string, number[]> = {};

  const inFreshSource = (contender: (one: string, two: string) => Sample) => () => {
    const [one, two] = ["one", "two"].map((name) => `bench-${process.pid}-${containers.length}-${name}`);
    containers.push(one, two);
    try {
      bento(bench, "binary", ["migrate", bench.app, `docker://${one}`, "--image", image, "--", ...WRITER]);
      run(bench, ["sleep", SETTLE_SECONDS]);
      return contender(one, two);
    } finally {
      run(bench, `docker kill ${one} ${two} 2>/dev/null || true`);
    }
  };
  const migrate = (build: string, route: string) =>
    inFreshSource((one, two) => {
      // A new repository each time. The registry cannot tell that it has the blobs under another name.
      const way = route === "relay" ? ["--relay"] : ["--via", `${registry}/bench/${one}`];
      const args = ["migrate", `docker://${one}`, `docker://${two}`, ...way, "--json", "--log-level", "info"];
      const sample = bento(bench, build, args);
      pauses[`${build} ${route}`] = [...(pauses[`${build} ${route}`] ?? []), JSON.parse(sample.stdout).pauseMs];
      // The command goes on: it sees the workload settle, sends earlier checkpoints and releases the source.
      const started = JSON.parse(/^.*has started.*$/m.exec(sample.stderr)[0]);
      return { ...sample, ms: new Date(started.time).getTime() - sample.startedAt };
    });
  const copy = inFreshSource((one, two) => {
    docker("run", "--detach", "--pull", "never", "--name", two, image, "sleep", "infinity");
    // A copy needs a still source too, so all of its time is pause.
    docker("pause", one);
    return run(bench, `docker cp ${one}:/workspace - | docker cp - ${two}:/`);
  });
  const tars = plainShards(bench);
  const untar = () => {
    containers.push(`bench-${process.pid}-${containers.length}`);
    const script = `ls -S /tars/* | xargs -P ${availableParallelism()} -n 1 tar -xf`;
    const options = [
      "--pull",
      "never",
      "--name",
      containers.at(-1),
      "--volume",
      `${tars}:/tars:ro`,
      "--workdir",
      "/workspace",
    ];
    return docker("run", ...options, image, "sh", "-c", script);
  };

  try {
    const ours = Object.keys(ROUTES).flatMap((route) =>
      bench.builds.map((build) => [`${build} ${route}`, migrate(build, route)]),
    );
    const samples = race(bench.runs, { ...Object.fromEntries(ours), copy, untar });
    const peer: Row["peer"] = ["piped `docker cp`", samples.copy.ms];
    for (const [route, way] of Object.entries(ROUTES)) {
      const of = (figure: (name: string) => number) => perBuild(bench, (build) => figure(`${build} ${route}`));
      const work = `Docker to Docker ${way}, until the workload runs`;
      yield { work, unit: "ms", ours: of((name) => samples[name].ms), peer, target: 0.5 };
      yield { work: "Its pause", unit: "ms", ours: of((name) => median(pauses[name])), peer, target: 0.05 };
      yield { work: "Its controller's peak memory", unit: "MB", ours: of((name) => samples[name].peakMb), target: 300 };
    }
    const floor =
      "The least that any move does: a new container, and `tar -x` of uncompressed shards that it has already";
    yield { work: floor, unit: "ms", ours: { binary: samples.untar.ms }, peer };
  } finally {
    // Only now: after many deletions, ext4 is slow to give out inodes.
    run(bench, `docker rm --force --volumes ${containers.join(" ")} 2>/dev/null || true`);
  }
}
