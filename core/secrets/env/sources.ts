import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import type { EnvReference } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { expandHome } from "../../fs/locations.ts";
import type { Env } from "../../operation.ts";

export interface SourceContext {
  /** The variable being resolved. */
  name: string;
  dir: string;
  env: Env;
  /** Runs a program and returns its output. Identical calls run once, so that related values match. */
  run(program: string, args: string[]): Promise<string>;
  runShell(command: string): Promise<string>;
}

const REFERENCE_FIELDS = ["var", "path", "key", "role", "command"] as const;
type Field = (typeof REFERENCE_FIELDS)[number];

interface Source {
  /** The field that says what to fetch. */
  needs: Field;
  /** Whether `key` may select one field of the fetched secret. */
  takesKey: boolean;
  read(target: string, key: string | undefined, context: SourceContext): Promise<string>;
}

const STS_FIELDS: Record<string, string> = {
  AWS_ACCESS_KEY_ID: "AccessKeyId",
  AWS_SECRET_ACCESS_KEY: "SecretAccessKey",
  AWS_SESSION_TOKEN: "SessionToken",
};

function withoutFinalNewlines(text: string): string {
  let end = text.length;
  while (text[end - 1] === "\n" || text[end - 1] === "\r") end--;
  return text.slice(0, end);
}

function parseObject(text: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(text));
  } catch {
    // The parser's own message would quote the secret.
    throw new Error("the answer is not JSON");
  }
}

function fieldOf(object: unknown, key: string): string {
  const fields: Record<string, unknown> = Object(object);
  const value = Object.hasOwn(fields, key) ? fields[key] : undefined;
  if (value === undefined || value === null) throw new Error(`the answer has no field ${key}`);
  return typeof value === "string" ? value : JSON.stringify(value);
}

function pick(secret: string, key: string | undefined): string {
  return key ? fieldOf(parseObject(secret), key) : secret;
}

const azure: Source = {
  needs: "path",
  takesKey: true,
  async read(path, key, { run }) {
    const [vault, name] = path.split("/");
    const isUrl = path.startsWith("https://");
    if (!isUrl && !name) throw new Error("path must be VAULT/NAME, or the secret's URL");
    const secret = isUrl ? [`--id=${path}`] : [`--vault-name=${vault}`, `--name=${name}`];
    const answer = await run("az", ["keyvault", "secret", "show", ...secret, "--output=json"]);
    return pick(fieldOf(parseObject(answer), "value"), key);
  },
};

const SOURCES: Record<string, Source> = {
  env: {
    needs: "var",
    takesKey: false,
    async read(variable, _key, { env }) {
      const value = env[variable];
      if (value === undefined) throw new Error(`the variable ${variable} is not set`);
      return value;
    },
  },
  file: {
    needs: "path",
    takesKey: true,
    read: async (path, key, { dir, env }) =>
      pick(withoutFinalNewlines(await readFile(resolve(dir, expandHome(path, env)), "utf8")), key),
  },
  exec: {
    needs: "command",
    takesKey: true,
    read: async (command, key, { runShell }) => pick(withoutFinalNewlines(await runShell(command)), key),
  },
  vault: {
    needs: "path",
    takesKey: true,
    async read(path, key = "value", { run }) {
      // `kv get` inserts the `data` segment itself, so a path that has it, or one that issues logins, is read as it is.
      const verb = /^[^/]+\/(?:data|creds)\//.test(path) ? ["read"] : ["kv", "get"];
      const data: Record<string, unknown> = Object(
        parseObject(await run("vault", [...verb, "-format=json", path])).data,
      );
      return fieldOf("metadata" in data && "data" in data ? data.data : data, key);
    },
  },
  "1password": {
    needs: "path",
    takesKey: true,
    read: (path, key, { run }) =>
      run("op", ["read", "--no-newline", `op://${path.replace(/^op:\/\//, "")}${key ? `/${key}` : ""}`]),
  },
  aws: {
    needs: "path",
    takesKey: true,
    async read(path, key, { run }) {
      const answer = await run("aws", ["secretsmanager", "get-secret-value", `--secret-id=${path}`, "--output=json"]);
      return pick(fieldOf(parseObject(answer), "SecretString"), key);
    },
  },
  "aws-sts": {
    needs: "role",
    takesKey: true,
    async read(role, key, { name, run }) {
      const field = key ?? STS_FIELDS[name];
      if (!field) throw new Error(`key must be one of ${Object.values(STS_FIELDS).join(", ")}`);
      const args = ["sts", "assume-role", `--role-arn=${role}`, "--role-session-name=bento", "--output=json"];
      return fieldOf(parseObject(await run("aws", args)).Credentials, field);
    },
  },
  gcloud: {
    needs: "path",
    takesKey: true,
    async read(path, key, { run }) {
      const [, project, secret = path, version = "latest"] =
        /^projects\/([^/]+)\/secrets\/([^/]+)(?:\/versions\/(\w[^/]*))?$/.exec(path) ?? [];
      const args = ["secrets", "versions", "access", version, `--secret=${secret}`];
      return pick(await run("gcloud", project ? [...args, `--project=${project}`] : args), key);
    },
  },
  azure,
  "azure-keyvault": azure,
};

export const SOURCE_NAMES = Object.keys(SOURCES).filter((name) => name !== "azure-keyvault");

/** Checks a reference, and returns the function that fetches its value. */
export function referenceReader(reference: EnvReference): (context: SourceContext) => Promise<string> {
  const source = Object.hasOwn(SOURCES, reference.source) ? SOURCES[reference.source] : undefined;
  if (!source) {
    throw new BentoError("USAGE", `${JSON.stringify(reference.source)} is not a source`, {
      hint: `The sources are ${SOURCE_NAMES.join(", ")}.`,
    });
  }
  const target = reference[source.needs];
  const problem = (text: string): BentoError => new BentoError("USAGE", `The ${reference.source} source ${text}`);
  if (!target) throw problem(`needs a ${source.needs}`);
  // A value that starts with `-` would be parsed as an option.
  if (target.startsWith("-")) throw problem(`takes no ${source.needs} that starts with a dash`);
  const unused = REFERENCE_FIELDS.find(
    (field) => reference[field] && field !== source.needs && !(field === "key" && source.takesKey),
  );
  if (unused) throw problem(`takes no ${unused}`);
  return (context) => source.read(target, reference.key || undefined, context);
}
