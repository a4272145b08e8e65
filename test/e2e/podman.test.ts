import { test } from "vitest";
import { tour } from "../support/journeys.ts";
import { usePodman } from "../support/podman.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, describeWith } from "../support/services.ts";

describeWith(["docker", "podman"], "Podman's Docker socket", () => {
  const podman = usePodman();

  test("a workload that keeps writing goes through two containers and back", () => {
    const flags = ["--image", busyboxImage(), "-o", "network=none"];
    const stops = ["one-", "two-"].map((name) => ({ prefix: `docker://${name}`, flags }));
    return tour(scratch({ env: podman.env }), stops, "tour", "");
  });
});
