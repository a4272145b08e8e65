import { fstatSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import type { EnvReference } from "../../core/config/settings.ts";
import { BentoError } from "../../core/errors.ts";
import { readUserText } from "../../core/fs/text.ts";
import { formatEnv, withExportMarker, writeEnvFile } from "../../core/secrets/env/file.ts";
import { resolveEnv } from "../../core/secrets/env/resolve.ts";
import { setVariable, unsetVariable } from "../../core/secrets/env/settings.ts";
import { SOURCE_NAMES } from "../../core/secrets/env/sources.ts";
import { maskKnownSecrets } from "../../core/secrets/scan/scanner.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import { examples, invocation } from "../command.ts";
import { note, printable } from "../output/notes.ts";
import { printLines, table } from "../output/styled.ts";

const HIDDEN = "********";

/** Also checks the variable's name, because the scanner does not recognise passwords that people choose. */
function looksSecret(name: string, value: string): boolean {
  const assignment = `${name}="${value}"`;
  return /(?:PASSWORD|PASSWD|SECRET|TOKEN|API_?KEY)$/i.test(name) || maskKnownSecrets(assignment) !== assignment;
}

function describe({ source, ...fields }: EnvReference): string {
  return [source, ...Object.entries(fields).map(([field, value]) => `${field}=${value}`)].join(" ");
}

function noteUntrusted({ settings }: Workspace): void {
  const names = Object.keys(settings.untrusted?.env ?? {});
  if (names.length > 0) note(`Left out until \`bento trust\`, since they came with a checkpoint: ${names.join(", ")}`);
}

function set(name: string, value: string | undefined, fields: Partial<EnvReference>, command: Command): void {
  const { dir, operation, print } = invocation(command);
  const isReference = Object.keys(fields).length > 0;
  if (isReference ? value !== undefined || !fields.source : value === undefined) {
    throw new BentoError("USAGE", "Give either a value, or --source with its fields", {
      hint: "`bento env set --help` has examples.",
    });
  }
  const entry = value ?? ({ source: fields.source, ...fields } as EnvReference);
  setVariable(loadWorkspace(dir, operation).dir, name, entry);
  if (value !== undefined && looksSecret(name, value)) {
    note(
      `warning: ${name} looks like a secret, and is now in bento.yaml in the clear. --source stores only a reference.`,
    );
  }
  print({ name, source: fields.source }, () => `Set ${name}${fields.source ? ` from ${fields.source}` : ""}`);
}

async function show(options: { resolve?: boolean; reveal?: boolean }, command: Command): Promise<void> {
  const call = invocation(command);
  const workspace = loadWorkspace(call.dir, call.operation);
  const { dir, settings } = workspace;
  const resolved = options.resolve || options.reveal ? await resolveEnv(settings, dir, call.operation) : undefined;
  const variables: { name: string; reference?: EnvReference; value?: string; error?: string }[] = [];
  for (const [name, entry] of Object.entries(settings.env ?? {}).sort(([a], [b]) => (a < b ? -1 : 1))) {
    const reference = typeof entry === "string" ? undefined : entry;
    const value = typeof entry === "string" ? entry : resolved?.values[name];
    const isHidden = value !== undefined && !options.reveal && (reference || looksSecret(name, value));
    const error = resolved?.failures.find((failure) => failure.name === name)?.reason;
    variables.push({ name, reference, value: isHidden ? HIDDEN : value, error });
  }
  noteUntrusted(workspace);
  printLines(call, { variables }, () => {
    if (variables.length === 0) return [["No variables. Add one with `bento env set`."]];
    return table(
      variables.map(({ name, reference, value, error }) => [
        name,
        [error ? `unresolved: ${error}` : value, reference && `(${describe(reference)})`].filter(Boolean).join("  "),
      ]),
    );
  });
}

function readTemplate(path: string): string {
  const text = readUserText(path);
  if (text === undefined) throw new BentoError("NOT_FOUND", `The template ${path} does not exist`);
  return text;
}

async function exportEnv(options: { output?: string; template?: string }, command: Command): Promise<void> {
  const { dir, json, operation, print } = invocation(command);
  const workspace = loadWorkspace(dir, operation);
  const template = options.template === undefined ? undefined : readTemplate(resolve(dir, options.template));
  const { values, failures } = await resolveEnv(workspace.settings, workspace.dir, operation);
  noteUntrusted(workspace);
  if (failures.length > 0) {
    const reasons = failures.map(({ name, reason }) => `\n  ${name}: ${reason}`).join("");
    throw new BentoError("SECRETS_MISSING", `Nothing was exported, because some variables have no value:${reasons}`, {
      hint: "Correct each reference, or remove it with `bento env unset NAME`.",
    });
  }
  const text = formatEnv(values, template);
  if (options.output !== undefined) {
    const file = resolve(dir, options.output);
    writeEnvFile(file, text);
    print({ file }, () => `Wrote ${file}`);
  } else if (json) print({ values }, () => "");
  else if (process.stdout.isTTY) process.stdout.write(printable(text));
  // `> file` gets the marker. A pipe does not, because a comment would swallow the rest of `eval $(…)`.
  else process.stdout.write(fstatSync(1).isFile() ? withExportMarker(text) : text);
}

export function define(command: Command): void {
  examples(command.description("Manage the workspace's environment variables and secret references"), "bento env show");
  examples(
    command
      .command("set")
      .description("Set a variable to a value, or to a reference to where its value is kept")
      .argument("<name>", "the variable")
      .argument("[value]", "a value that is not secret")
      .option("--source <source>", `where the value is kept: ${SOURCE_NAMES.join(", ")}`)
      .option("--var <name>", "the variable to read (env)")
      .option("--path <path>", "the file or secret to read (file, vault, 1password, aws, gcloud, azure)")
      .option("--key <field>", "one field of that secret")
      .option("--role <arn>", "the role to assume (aws-sts)")
      .option("--command <command>", "the shell command that prints the value (exec)")
      .action(set),
    "bento env set NODE_ENV development",
    "bento env set GITHUB_TOKEN --source exec --command 'gh auth token'",
    "bento env set DB_PASSWORD --source vault --path secret/app --key password",
  );
  examples(
    command
      .command("unset")
      .description("Remove a variable")
      .argument("<name>", "the variable")
      .action((name: string, _options: object, unset: Command) => {
        const { dir, operation, print } = invocation(unset);
        unsetVariable(loadWorkspace(dir, operation).dir, name);
        print({ name }, () => `Removed ${name}`);
      }),
    "bento env unset NODE_ENV",
  );
  examples(
    command
      .command("show")
      .description("List the variables, without reading any reference")
      .option("--resolve", "check that each reference can be read, and hide its value")
      .option("--reveal", "read the references and show every value")
      .action(show),
    "bento env show --resolve",
  );
  examples(
    command
      .command("export")
      .description("Read the references and print NAME=value lines, quoted for a shell")
      .option("-o, --output <file>", "write this file of the workspace instead, readable by you alone")
      .option("--template <file>", "fill in the variables that this file assigns, and keep its other lines")
      .action(exportEnv),
    "bento env export -o .env --template .env.example",
    'set -a; eval "$(bento env export)"; set +a',
  );
}
