import type { Command } from "commander";
import { pull } from "../../core/sync/sync.ts";
import { examples, invocation } from "../command.ts";
import { formatBytes, note, shortDigest } from "../output/notes.ts";
import { reportDivergence, transferLines } from "../output/views/transfer.ts";

export function define(command: Command): void {
  command
    .description("Fetch checkpoints into the local store, without changing working files")
    .argument("[remote]", "HOST/REPOSITORY or file://DIRECTORY (default: remote in bento.yaml)")
    .option("--tag <tag>", "only this tag or digest (default: all)")
    .action(async (remote: string | undefined, { tag: only }: { tag?: string }) => {
      const run = invocation(command);
      const result = await pull({ ...run.operation, dir: run.dir, remote, tag: only });
      run.print(result, () => {
        const summary = `Received ${formatBytes(result.bytesReceived)} from ${result.remote}`;
        const lines = transferLines(result.pulled, result.attachments);
        return [...lines, lines.length > 0 ? summary : `No new checkpoints in ${result.remote}`].join("\n");
      });
      for (const { tag, keptAs } of result.renumbered)
        note(`${tag} is another checkpoint here, so theirs is ${keptAs}`);
      for (const tag of result.ahead) note(`Your ${tag} is newer than the remote's. \`bento push\` sends it.`);

      const conflicts = [...result.diverged, ...result.renumbered.filter(({ tag }) => tag === only)];
      const [first] = conflicts;
      if (!first) return;
      const each = conflicts.map(
        ({ tag, local, keptAs }) => `${tag} has diverged: here it stays ${shortDigest(local)}, and theirs is ${keptAs}`,
      );
      reportDivergence(
        each,
        `Both are in the store. Compare them with \`bento diff ${first.tag} ${first.keptAs}\`; continue from theirs with \`bento open ${first.keptAs}\`.`,
      );
    });
  examples(command, "bento pull ghcr.io/you/app", "bento pull --tag cp-3", "bento pull && bento open latest");
}
