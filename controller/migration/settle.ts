import { BentoError } from "../../core/errors.ts";
import { envOf, type Operation, operationOf } from "../../core/operation.ts";
import { shellWord } from "../../core/shell-words.ts";
import type { ConnectedSide } from "../side.ts";

const DEFAULT_SETTLE_SECONDS = 2;
const MAX_SETTLE_SECONDS = 3600;
const WITHDRAW_TIMEOUT_MS = 20_000;

/** How long a target's workload has to live before it counts as started. */
export function settleMs(options: Operation & { settle?: number | undefined }): number {
  const configured = envOf(options).BENTO_SETTLE;
  const seconds = options.settle ?? (configured ? Number(configured) : DEFAULT_SETTLE_SECONDS);
  if (seconds >= 0 && seconds <= MAX_SETTLE_SECONDS) return Math.round(seconds * 1000);
  const name = options.settle === undefined ? "BENTO_SETTLE" : "--settle";
  throw new BentoError("USAGE", `${name} must be a number of seconds from 0 to ${MAX_SETTLE_SECONDS}`);
}

/** Confirms a provisional launch once its workload has lived for long enough or exited with 0, and else ends it. */
export async function settle(
  { endpoint, label, log }: ConnectedSide,
  command: readonly string[],
  ms: number,
  operation: Operation,
): Promise<void> {
  operation.onProgress?.({ phase: `watch the workload start in ${label}` });
  try {
    const { exit } = await endpoint.call("settle", { ms }, operation);
    if (exit && exit.exitCode !== 0) {
      const output = exit.output.trim()
        ? ` Its output:\n${exit.output.trim().replace(/^/gm, "  ")}`
        : " It printed nothing.";
      const message = `\`${command.map(shellWord).join(" ")}\` exited with status ${exit.exitCode} as it started in ${label}.`;
      throw new BentoError("PROVIDER", message + output, {
        hint: "Nothing has moved. Correct the command or the image, or pass --settle 0 to accept an early exit.",
      });
    }
    await endpoint.call("confirm", {}, operation);
    log?.info(
      { target: label, exitCode: exit?.exitCode },
      `The workload has ${exit ? "finished" : "settled"} in ${label}`,
    );
  } catch (error) {
    // Stopped in the usual way, its sidecar would push what the failed workload left.
    const later = { ...operationOf(operation), signal: AbortSignal.timeout(WITHDRAW_TIMEOUT_MS) };
    await endpoint.call("withdraw", {}, later).catch(() => {});
    throw error;
  }
}
