import { text } from "node:stream/consumers";
import type { Command } from "commander";
import { keysDir } from "../../core/fs/locations.ts";
import { envOf } from "../../core/operation.ts";
import { ageRecipient, generateKeyPair, type KeyPair, parsePrivateKey } from "../../core/secrets/seal/key-pair.ts";
import { addKey, DEFAULT_KEY_NAME, listKeys, type StoredKey } from "../../core/secrets/seal/keys.ts";
import { examples, invocation } from "../command.ts";
import { note } from "../output/notes.ts";
import { printLines, table } from "../output/styled.ts";

function publicPart({ name, publicKey, created }: StoredKey): Record<string, string> {
  return { name, publicKey, ageRecipient: ageRecipient(publicKey), created };
}

function store(command: Command, name: string, pair: KeyPair): void {
  const { operation, print } = invocation(command);
  const env = envOf(operation);
  const key = addKey(name, pair, env);
  print(publicPart(key), () => `Saved the key ${name} in ${keysDir(env)}\nPublic key: ${key.publicKey}`);
}

export function define(command: Command): void {
  examples(command.description("Manage the keys that open sealed secrets"), "bento keys list");
  examples(
    command
      .command("generate")
      .description("Make a key pair")
      .option("--name <name>", "its name", DEFAULT_KEY_NAME)
      .action(({ name }: { name: string }, generate: Command) => store(generate, name, generateKeyPair())),
    "bento keys generate --name work",
  );
  examples(
    command
      .command("import")
      .description("Add a private key: bento-sk-…, AGE-SECRET-KEY-1…, or a key file on standard input")
      .argument("<key>", "the key, or - for standard input, which keeps it out of the shell's history")
      .option("--name <name>", "its name", DEFAULT_KEY_NAME)
      .action(async (key: string, { name }: { name: string }, importKey: Command) => {
        const pair =
          key === "-"
            ? parsePrivateKey(await text(process.stdin), "Standard input")
            : parsePrivateKey(key, "The argument");
        store(importKey, name, pair);
      }),
    "bento keys import - --name laptop < default.json",
  );
  examples(
    command
      .command("list")
      .description("List your public keys, the one in use first")
      .action((_options: object, list: Command) => {
        const call = invocation(list);
        const keys = listKeys(envOf(call.operation), (file) => note(`warning: ${file} holds no usable key`));
        printLines(call, { keys: keys.map(publicPart) }, () =>
          keys.length === 0
            ? [["No keys. The first save that seals a secret makes one, and so does `bento keys generate`."]]
            : table(keys.map(({ name, publicKey }) => [name, publicKey])),
        );
      }),
    "bento keys list",
  );
}
