import type { ListedSandbox } from "../../../controller/fleet/sandboxes.ts";
import type { WorkloadSummary } from "../../../controller/fleet/workload-summary.ts";
import { ago } from "../format.ts";
import { type Line, type Span, styled, table } from "../styled.ts";

const HEADINGS = ["ADDRESS", "STATE", "WORKLOAD", "AGENT", "SAVED", "PUSHED", "IMAGE", "WORKSPACE"];
const NONE = "-";

export function workloadState({ state, exitCode }: WorkloadSummary, suffix = ""): Span {
  if (state !== "exited") return state + suffix;
  return exitCode === 0 ? `exited 0${suffix}` : styled("red", `exited ${exitCode}${suffix}`);
}

export function sandboxTable(sandboxes: ListedSandbox[]): Line[] {
  const rows = sandboxes.map(
    ({ address, state, pushError, workload, savedAt, pushedAt, remote, unpushedSince, image, workspace }) => [
      address,
      pushError ? styled("red", `${state}, cannot push`) : state,
      workload ? workloadState(workload) : NONE,
      workload?.agent ?? NONE,
      savedAt ? ago(savedAt) : NONE,
      pushedAt ? ago(pushedAt) : !remote ? NONE : unpushedSince ? "not yet" : "nothing new",
      image ?? "",
      workspace ?? "",
    ],
  );
  return table([HEADINGS.map((title) => styled("bold", title)), ...rows], 60);
}
