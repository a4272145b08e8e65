import type { Command } from "commander";
import { doctor, type Finding } from "../../controller/doctor.ts";
import { exitCodes } from "../../core/errors.ts";
import { examples, invocation } from "../command.ts";
import { type Line, printLines, type Style, styled, table } from "../output/styled.ts";

const STYLES: Record<Finding["status"], Style> = { ok: "green", unavailable: "yellow", failed: "red" };

function report(findings: Finding[]): Line[] {
  return table(
    findings.flatMap(({ status, subject, detail, hint }) => [
      [styled(STYLES[status], status), subject, detail],
      ...(hint ? [["", "", styled("dim", hint)]] : []),
    ]),
  );
}

export function define(command: Command): void {
  command
    .description("Say which providers, registries and credentials work from here, and what to do about the rest")
    .argument("[targets...]", "provider addresses and repositories that must work (default: a look at everything)")
    .action(async (targets: string[]) => {
      const run = invocation(command);
      const findings = await doctor({ ...run.operation, dir: run.dir, targets });
      printLines(run, { findings }, () => report(findings));
      const failed = findings.find(({ status }) => status === "failed");
      if (failed?.code) process.exitCode = exitCodes[failed.code];
    });
  examples(command, "bento doctor", "bento doctor k8s://agents ghcr.io/me/work");
}
