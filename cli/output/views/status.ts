import type { WorkloadSummary } from "../../../controller/fleet/workload-summary.ts";
import type { RemoteStatus, Status } from "../../../core/checkpoint/diff/status.ts";
import { shellWord } from "../../../core/shell-words.ts";
import type { SidecarStatus } from "../../../sidecar/client.ts";
import { ago, plural, shortDigest } from "../format.ts";
import { fields, type Line, type Span, styled } from "../styled.ts";
import { caveats, checkpointName, layerSummary } from "./changes.ts";
import { firstLine } from "./history.ts";
import { workloadState } from "./sandboxes.ts";

const PATHS_PER_LAYER = 10;

export interface FullStatus extends Status {
  /** Null when none is running. */
  sidecar: SidecarStatus | null;
  workload?: WorkloadSummary | undefined;
  /** Set when one was running and has not been started again. */
  sidecarKilled?: boolean;
}

function describeRemote({ name, ahead, behind, hasHead, error }: RemoteStatus): Span {
  if (error !== undefined) return styled("red", `${name}, not reached: ${firstLine(error)}`);
  if (ahead && behind && hasHead) return `${name}, has the head; its latest is on another line`;
  if (ahead && behind) return styled("red", `${name}, diverged: ${ahead} ahead, ${behind} behind`);
  if (ahead) return styled("yellow", `${name}, ${ahead} ahead (\`bento push\`)`);
  if (behind) return styled("yellow", `${name}, ${behind} behind (\`bento pull\`, then \`bento open latest\`)`);
  return ahead === undefined ? name : `${name}, up to date`;
}

function describeSidecar({ sidecar, sidecarKilled }: FullStatus): Span {
  if (sidecarKilled) return styled("red", "killed, so nothing is saved (`bento workload revive` starts it again)");
  if (!sidecar) return "not running";
  const { state, pid, lastSave, error, pushError } = sidecar;
  const text = `running (${state}, process ${pid})${lastSave ? `, saved ${lastSave.tag} ${ago(lastSave.at)}` : ""}`;
  return error && error !== pushError ? styled("red", `${text}, failing: ${firstLine(error)}`) : text;
}

function describePushing({ remote, lastPush, unpushedSince, pushError, setAsideAs }: SidecarStatus): Span | undefined {
  if (!remote) return undefined;
  if (!pushError) return `to ${remote}${lastPush ? `, last ${ago(lastPush.at)}` : ""}`;
  if (setAsideAs) return styled("red", `to ${remote}, but not as latest. ${firstLine(pushError)}`);
  const lag = unpushedSince ? ` (the oldest unpushed change was ${ago(unpushedSince)})` : "";
  return styled("red", `cannot push to ${remote}${lag}: ${firstLine(pushError)}`);
}

function describePin({ tag, files, at }: NonNullable<SidecarStatus["lastPin"]>): Span {
  return styled("yellow", `${plural(files, "file")} deleted or emptied ${ago(at)} (\`bento open ${tag}\` goes back)`);
}

export function statusLines(status: FullStatus): Line[] {
  const { head, latest, remote, untrusted, interruptedOpen, clean } = status;
  const message = head?.message ? `: ${firstLine(head.message)}` : "";
  return [
    ...fields([
      ["Workspace", status.workspaceId ? `${status.dir} (${status.workspaceId})` : status.dir],
      ["Task", status.task],
      [
        "Head",
        head ? `${checkpointName(head)}, saved ${ago(head.created)}${message}` : "none (`bento save` makes one)",
      ],
      [
        "Latest",
        latest &&
          `${latest.tags.find((tag) => tag !== "latest") ?? shortDigest(latest.digest)}, saved ${ago(latest.created)}`,
      ],
      ["History", plural(status.checkpoints, "checkpoint")],
      ["Remote", remote ? describeRemote(remote) : "none"],
      [
        "Workload",
        status.workload &&
          workloadState(status.workload, `: ${firstLine(status.workload.command.map(shellWord).join(" "))}`),
      ],
      ["Agent", status.workload?.agent],
      ["Sidecar", describeSidecar(status)],
      ["Pushing", status.sidecar ? describePushing(status.sidecar) : undefined],
      ["Pinned", status.sidecar?.lastPin && describePin(status.sidecar.lastPin)],
      [
        "Untrusted",
        untrusted.length > 0
          ? styled("yellow", `${plural(untrusted.length, "setting")} (\`bento trust --list\`)`)
          : undefined,
      ],
      ["Changes", clean ? styled("green", "none, clean") : styled("yellow", plural(status.changes.length, "path"))],
    ]),
    ...layerSummary(status.layers, status.changes, PATHS_PER_LAYER).map((line) => ["  ", ...line]),
    ...caveats(status),
    ...(interruptedOpen
      ? [
          [
            styled("red", "An open was interrupted."),
            ` Finish it with \`bento open ${interruptedOpen}\`, or go back with \`bento open undo\`.`,
          ],
        ]
      : []),
  ];
}
