import type { Command } from "commander";
import { addRecipient, listRecipients, removeRecipient } from "../../core/secrets/seal/recipients.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { examples, invocation } from "../command.ts";
import { note } from "../output/notes.ts";
import { printLines, table } from "../output/styled.ts";

export function define(command: Command): void {
  examples(
    command.alias("r").description("Manage who can open the secrets that this workspace pushes"),
    "bento recipients list",
  );
  examples(
    command
      .command("add")
      .description("Add a recipient. From then on, push sends sealed secrets too")
      .argument("<name>", "what to call them")
      .argument("<key>", "their public key: bento-pk-… or age1…")
      .action((name: string, key: string, _options: object, add: Command) => {
        const { dir, operation, print } = invocation(add);
        print(addRecipient(loadWorkspace(dir, operation).dir, name, key), () => `Added ${name}`);
      }),
    "bento recipients add ci bento-pk-…",
  );
  examples(
    command
      .command("remove")
      .description("Remove a recipient")
      .argument("<name>", "the recipient")
      .action((name: string, _options: object, remove: Command) => {
        const { dir, operation, print } = invocation(remove);
        removeRecipient(loadWorkspace(dir, operation).dir, name);
        note(`${name} can still open what was pushed before. Rotate those secrets if that matters.`);
        print({ name }, () => `Removed ${name}`);
      }),
    "bento recipients remove ci",
  );
  examples(
    command
      .command("list")
      .description("List the recipients")
      .action((_options: object, list: Command) => {
        const call = invocation(list);
        const recipients = listRecipients(loadWorkspace(call.dir, call.operation).dir);
        printLines(call, { recipients }, () =>
          recipients.length === 0
            ? [["No recipients. Add one with `bento recipients add NAME KEY`."]]
            : table(recipients.map(({ name, key }) => [name, key])),
        );
      }),
    "bento recipients list",
  );
}
