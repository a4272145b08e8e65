import { buildId } from "../../core/build.ts";
import { BentoError } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import { metadataKeys } from "../cloud/metadata.ts";
import { DEFAULT_ENGINE_DIR, type Sandbox } from "../provider.ts";
import type { FlyApi } from "./api.ts";
import { awaitBoot, bootKeyOf, VOLUME } from "./boot.ts";
import { writeBootRecord } from "./boot-record.ts";
import { destroyMachine } from "./destroy.ts";
import { installEngine } from "./engine.ts";
import { runJob } from "./exec.ts";
import { downloadFile, uploadFile } from "./files.ts";
import { addressOf, getMachine, infoOf, type Machine, type SettledState } from "./machine.ts";
import { checkFilesKept, settledState, startMachine, stopMachine, suspendMachine } from "./state.ts";

export function flySandbox(api: FlyApi, machine: Machine): Sandbox {
  const address = addressOf(api, machine);
  const hasOwnVolume = machine.config?.metadata?.[metadataKeys.volume] !== undefined;
  let wokenFrom: SettledState | undefined;
  const sandbox: Sandbox = {
    info: infoOf(machine),
    engineDir: hasOwnVolume ? VOLUME.engineDir : undefined,
    exec: (command, options) => runJob(api, machine, command, options),
    terminalCommand: (command) =>
      `fly ssh console --app ${api.app} --machine ${machine.id} --pty --command ${quote(quote(...command))}`,
    upload: (localFile, sandboxFile, operation) => uploadFile(api, machine, localFile, sandboxFile, operation),
    download: (sandboxFile, localFile, operation) => downloadFile(api, machine, sandboxFile, localFile, operation),
    async installEngine(engine, dir, context) {
      if (dir === DEFAULT_ENGINE_DIR && bootKeyOf(machine)) {
        // A Machine that has just started is fetching its engine into the same folder.
        await awaitBoot(sandbox, { ...context, isFirst: false });
        const { stdout } = await sandbox.exec([`${dir}/bin/bento`, "endpoint", "--build"], context);
        if (stdout.trim() === buildId()) return;
      }
      await installEngine(sandbox, address, engine, dir, context);
    },

    async handedOver({ launch }, operation) {
      const key = bootKeyOf(machine);
      if (key?.dockerConfig?.includes('"registrytoken"')) {
        operation.onNote?.(
          `${address} was created with a token that expires, so it will not restore itself after a stop.`,
        );
      }
      if (key) return writeBootRecord(key, launch, operation);
      if (hasOwnVolume) return;
      operation.onNote?.(`bento did not set up how ${address} boots, so a restart will not bring this workload back.`);
    },
    async released(operation) {
      const key = bootKeyOf(machine);
      if (key) await writeBootRecord(key, undefined, operation);
    },

    async start({ workspace, ...operation }) {
      const current = await getMachine(api, machine, operation);
      if (workspace !== undefined) checkFilesKept(api, current, workspace);
      wokenFrom = settledState(current);
      await startMachine(api, current, operation);
      const started = flySandbox(api, { ...current, state: "started" });
      // A workload that started only after a freeze would escape it.
      const problem = bootKeyOf(current) && (await awaitBoot(started, { ...operation, isFirst: false }));
      if (problem) throw new BentoError("PROVIDER", `${address} has started, but cannot restore itself: ${problem}`);
      return started;
    },
    // One that was on its way up is left running. If a suspend fails, so is that one: a stop would reset its files.
    async putBack(operation) {
      if (wokenFrom === "suspended") await suspendMachine(api, machine, operation);
      if (wokenFrom === "stopped") await stopMachine(api, machine, operation);
    },
    stop: (operation) => stopMachine(api, machine, operation),
    destroy: (operation) => destroyMachine(api, machine, operation),
  };
  return sandbox;
}
