import type { Command } from "commander";
import { push } from "../../core/sync/sync.ts";
import { examples, invocation, repeated } from "../command.ts";
import { formatBytes, note, shortDigest } from "../output/notes.ts";
import { reportDivergence, transferLines } from "../output/views/transfer.ts";

interface Options {
  tag?: string;
  includeSecrets?: boolean;
  sender?: string;
  recipient?: string[];
  force?: boolean;
  repair?: boolean;
}

export function define(command: Command): void {
  command
    .description("Send checkpoints to a registry or an OCI layout directory")
    .argument("[remote]", "HOST/REPOSITORY or file://DIRECTORY (default: remote in bento.yaml)")
    .option("--tag <ref>", "only this checkpoint (default: all but backups)")
    .option("--include-secrets", "also send sealed secrets, encrypted for you and the recipients")
    .option("--sender <key>", "the name of your key pair that can open them")
    .option("--recipient <key>", "a public key or recipient's name that can open them (repeatable)", repeated)
    .option("--force", "move a diverged tag to yours, and keep the remote's under another tag")
    .option("--repair", "send every blob again, even those that the remote says it has")
    .action(async (remote: string | undefined, { recipient, ...options }: Options) => {
      const run = invocation(command);
      const result = await push({ ...run.operation, ...options, dir: run.dir, remote, recipients: recipient });
      run.print(result, () => {
        const summary = `Sent ${formatBytes(result.bytesSent)} to ${result.remote}`;
        const lines = transferLines(result.pushed, result.attachments);
        return result.bytesSent > 0 ? [...lines, summary].join("\n") : `Nothing new for ${result.remote}`;
      });
      for (const { tag, keptAs } of result.renumbered)
        note(`${tag} is another checkpoint there, so yours is ${keptAs}`);
      if (result.secretsWithheld)
        note("Sealed secrets stayed on this machine. --include-secrets sends them, encrypted.");
      for (const tag of result.behind) note(`The remote's ${tag} is newer than yours. \`bento pull\` fetches it.`);

      const conflicts = [...result.diverged, ...result.renumbered.filter(({ tag }) => tag === options.tag)];
      if (conflicts.length === 0) return;
      const each = conflicts.map(
        ({ tag, remote, keptAs }) =>
          `${tag} has diverged: there it stays ${shortDigest(remote)}, and yours is ${keptAs}`,
      );
      reportDivergence(
        each,
        "Both are on the remote. `bento pull` fetches theirs; `bento push --force` moves a name such as latest to yours.",
      );
    });
  examples(
    command,
    "bento push ghcr.io/you/app",
    "bento push --tag cp-3",
    "bento push file:///mnt/backup/app",
    "bento push --include-secrets --recipient teammate",
  );
}
