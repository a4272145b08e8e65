import { readFileSync } from "node:fs";
import type { Command } from "commander";
import { parseBootKey, readBootRecord } from "../../providers/fly/boot-record.ts";
import { restoreForLaunch } from "../../sidecar/main.ts";
import { startSidecar } from "../../sidecar/workload.ts";
import { invocation } from "../command.ts";

export const hidden = true;

export function define(command: Command): void {
  command
    .description("Restore a Fly Machine whose files were reset, and start its workload")
    .argument("<key-file>", "the Machine's boot key")
    .action(async (keyFile: string) => {
      const { operation, print } = invocation(command);
      const key = parseBootKey(readFileSync(keyFile, "utf8"));
      const launch = await readBootRecord(key, operation);
      if (!launch) return print({ started: false }, () => `${key.remote}:${key.tag} names nothing to run`);
      const { exitCode } = await restoreForLaunch({ ...operation, dir: key.workspace, launch });
      const { logFile } = await startSidecar({ ...operation, dir: key.workspace, launch, exitCode });
      print({ started: true }, () => `Restored ${key.workspace}. The sidecar and the workload log to ${logFile}`);
    });
}
