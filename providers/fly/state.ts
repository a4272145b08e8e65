// Starting, stopping and suspending. A stop resets a Machine's files, and a suspend keeps them.
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { anyReply, type FlyApi } from "./api.ts";
import { bootKeyOf } from "./boot.ts";
import { addressOf, getMachine, type Machine, type SettledState, survivesStop, waitForState } from "./machine.ts";

/** For a Machine with no setting of its own. Fly's default of five seconds would cut the last push short. */
const DEFAULT_STOP = { signal: "SIGTERM", timeout: "120s" };

/** Where a Machine ends up if it is left alone. */
export function settledState({ state }: Machine): SettledState {
  if (state === "suspended" || state === "suspending") return "suspended";
  return state === "stopped" || state === "stopping" || state === "failed" ? "stopped" : "started";
}

function post(api: FlyApi, machine: Machine, verb: string, body: unknown, operation: Operation): Promise<unknown> {
  const doing = `${verb} ${addressOf(api, machine)}`;
  const path = `machines/${machine.id}/${verb}`;
  return api.request({ doing, method: "POST", path, body, reply: anyReply, repeatable: verb === "stop" }, operation);
}

/** Throws if a stop has taken the files at `workspace`. */
export function checkFilesKept(api: FlyApi, machine: Machine, workspace: string): void {
  if (settledState(machine) !== "stopped" || survivesStop(machine, workspace)) return;
  const [address, key] = [addressOf(api, machine), bootKeyOf(machine)];
  const restart = `\`fly machine start ${machine.id} -a ${api.app}\``;
  throw new BentoError("NOT_FOUND", `${address} is stopped, and Fly has reset its files, ${workspace} among them`, {
    hint: key
      ? `${restart} restores them, and \`bento open ${key.remote} ADDRESS\` opens its last checkpoint elsewhere.`
      : `${restart} starts it afresh. If it pushed checkpoints, \`bento open\` brings them back.`,
  });
}

export async function startMachine(api: FlyApi, machine: Machine, operation: Operation): Promise<void> {
  const settled = settledState(machine);
  if (machine.state === "stopping" || machine.state === "suspending") {
    await waitForState(api, machine, settled, operation);
  }
  if (settled !== "started") await post(api, machine, "start", undefined, operation);
  await waitForState(api, machine, "started", operation);
}

export async function suspendMachine(api: FlyApi, found: Machine, operation: Operation): Promise<void> {
  const machine = await getMachine(api, found, operation);
  if (settledState(machine) !== "started") return;
  if (machine.state !== "started") await waitForState(api, machine, "started", operation);
  await post(api, machine, "suspend", undefined, operation);
  await waitForState(api, machine, "suspended", operation);
}

export async function stopMachine(
  api: FlyApi,
  found: Machine,
  operation: Operation & { readonly kill?: boolean },
): Promise<void> {
  const machine = await getMachine(api, found, operation);
  if (settledState(machine) !== "started" && machine.state !== "stopping") return;
  const own = machine.config?.stop_config;
  const body = operation.kill
    ? { signal: "SIGKILL" }
    : { signal: own?.signal ?? DEFAULT_STOP.signal, timeout: own?.timeout ?? DEFAULT_STOP.timeout };
  await post(api, machine, "stop", body, operation);
  try {
    await waitForState(api, machine, "stopped", operation);
  } catch (error) {
    const hasDestroyedItself =
      machine.config?.auto_destroy && error instanceof BentoError && error.code === "NOT_FOUND";
    if (!hasDestroyedItself) throw error;
  }
}
