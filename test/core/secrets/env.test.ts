import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseEnv } from "node:util";
import fc from "fast-check";
import { expect, test } from "vitest";
import { formatEnv } from "../../../core/secrets/env/file.ts";
import { resolveEnv } from "../../../core/secrets/env/resolve.ts";
import { scratch } from "../../support/scratch.ts";
import { writeTree } from "../../support/tree.ts";

/** The vendors' tools need accounts. Each stand-in records its arguments and prints an answer in the tool's format. */
function withTools(answers = {}) {
  const { dir, home } = scratch();
  const [bin, work] = [dir("bin"), dir("work")];
  for (const [tool, answer] of Object.entries(answers)) {
    writeTree(bin, {
      [`${tool}.out`]: typeof answer === "string" ? answer : JSON.stringify(answer),
      [tool]: { content: `#!/bin/sh\necho "${tool} $*" >> "${bin}/calls"\n/bin/cat "$0.out"\n`, mode: 0o755 },
    });
  }
  return {
    work,
    home,
    resolve: (env, more = {}) => resolveEnv({ env }, work, { env: { HOME: home, PATH: bin, ...more } }),
    calls: () => readFileSync(join(bin, "calls"), "utf8").trim().split("\n"),
  };
}

test("literals and env, file and exec references resolve", async () => {
  const { work, home, resolve } = withTools();
  writeTree(work, { "a.json": '{"port":5432}' });
  writeTree(home, { token: " two\nlines \r\n" });
  const env = {
    PLAIN: "x",
    EMPTY: { source: "env", var: "BLANK" },
    HOME_FILE: { source: "file", path: "~/token" },
    FIELD: { source: "file", path: "a.json", key: "port" },
    RUN: { source: "exec", command: 'pwd; echo "key:$BENTO_SECRET_KEY"' },
  };
  expect(await resolve(env, { BLANK: "", BENTO_SECRET_KEY: "k" })).toEqual({
    values: { PLAIN: "x", EMPTY: "", HOME_FILE: " two\nlines ", FIELD: "5432", RUN: `${work}\nkey:` },
    failures: [],
  });
});

const kv2 = { data: { data: { pw: "v" }, metadata: {} } };
test.each([
  [{ source: "vault", path: "secret/app", key: "pw" }, kv2, "vault kv get -format=json secret/app"],
  [{ source: "vault", path: "kv/app" }, { data: { value: "v" } }, "vault kv get -format=json kv/app"],
  [{ source: "vault", path: "secret/data/app", key: "pw" }, kv2, "vault read -format=json secret/data/app"],
  [{ source: "1password", path: "op://dev/db/pw" }, "v", "op read --no-newline op://dev/db/pw"],
  [{ source: "1password", path: "dev/db", key: "pw" }, "v", "op read --no-newline op://dev/db/pw"],
  [
    { source: "aws", path: "prod/db", key: "pw" },
    { SecretString: '{"pw":"v"}' },
    "aws secretsmanager get-secret-value --secret-id=prod/db --output=json",
  ],
  [{ source: "gcloud", path: "db" }, "v", "gcloud secrets versions access latest --secret=db"],
  [
    { source: "gcloud", path: "projects/p/secrets/db/versions/3" },
    "v",
    "gcloud secrets versions access 3 --secret=db --project=p",
  ],
  [
    { source: "azure", path: "kv/db" },
    { value: "v" },
    "az keyvault secret show --vault-name=kv --name=db --output=json",
  ],
])("%j asks the vendor's tool", async (reference, answer, call) => {
  const { resolve, calls } = withTools({ [call.split(" ")[0]]: answer });
  expect(await resolve({ A: reference })).toEqual({ values: { A: "v" }, failures: [] });
  expect(calls()).toEqual([call]);
});

test("the three variables of an assumed role come from one session", async () => {
  const { resolve, calls } = withTools({
    aws: { Credentials: { AccessKeyId: "i", SecretAccessKey: "s", SessionToken: "t" } },
  });
  const role = { source: "aws-sts", role: "arn:role" };
  const { values } = await resolve({
    AWS_ACCESS_KEY_ID: role,
    AWS_SECRET_ACCESS_KEY: role,
    T: { ...role, key: "SessionToken" },
  });
  expect(values).toEqual({ AWS_ACCESS_KEY_ID: "i", AWS_SECRET_ACCESS_KEY: "s", T: "t" });
  expect(calls()).toEqual(["aws sts assume-role --role-arn=arn:role --role-session-name=bento --output=json"]);
});

test("each failure names its cause, never a value, and the others still resolve", async () => {
  const { values, failures } = await withTools({ az: "hidden-value" }).resolve({
    GOOD: "x",
    "A;B": "x",
    UNSET: { source: "env", var: "NOPE" },
    FAILS: { source: "exec", command: "echo hidden-value; echo denied >&2; exit 3" },
    NUL: { source: "exec", command: "printf 'a\\0b'" },
    NO_TOOL: { source: "vault", path: "a/b" },
    OPTION: { source: "vault", path: "-help" },
    GARBLED: { source: "azure", path: "a/b" },
    UNKNOWN: { source: "constructor" },
  });
  expect(values).toEqual({ GOOD: "x" });
  expect(failures.map(({ reason }) => reason)).toEqual([
    '"A;B" cannot name a variable',
    "the variable NOPE is not set",
    "the command exited with 3: denied",
    "its value holds a NUL byte, which no variable can",
    "vault is not installed, or not on the PATH",
    "The vault source takes no path that starts with a dash",
    "the answer is not JSON",
    '"constructor" is not a source',
  ]);
});

const awkward = fc.string({ unit: fc.constantFrom(..."a1 \t\n\r'\"`$\\#=!*~;:(){}é😀") });

test("a shell reads any value back exactly", () => {
  const values = Object.fromEntries(fc.sample(awkward, { seed: 1, numRuns: 500 }).map((value, i) => [`V${i}`, value]));
  const script = `${formatEnv(values)}printf '%s\\0' ${Object.keys(values)
    .map((name) => `"$${name}"`)
    .join(" ")}`;
  expect(execFileSync("sh", { input: script }).toString().split("\0").slice(0, -1)).toEqual(Object.values(values));
});

test("a dotenv parser reads back the values that its syntax can hold", () => {
  const values = { A: "it's", B: 'say "$HOME" # now', C: "two\nlines", D: " padded ", E: "a\\nb", F: "" };
  expect(parseEnv(formatEnv(values))).toEqual(values);
});

test("a template keeps its other lines, and a value in it is replaced whole", () => {
  const template = '# keep\nexport A = "old\nB=inside"\nOTHER="x\nA=inside"\n#A=off\nB=\n';
  const filled = formatEnv({ A: "a b", B: "$&", C: "unused" }, template);
  expect(filled).toBe(`# keep\nexport A='a b'\nOTHER="x\nA=inside"\n#A=off\nB='$&'\n`);
  fc.assert(
    fc.property(awkward, (old) => formatEnv({ A: "new" }, formatEnv({ A: old, B: "b" })) === "A=new\nB=b\n"),
    { seed: 1, numRuns: 500 },
  );
});
