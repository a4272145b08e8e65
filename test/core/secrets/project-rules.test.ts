import { expect, test } from "vitest";
import { createScanner, loadScanRules, mask } from "../../../core/secrets/scan/scanner.ts";
import { scratch } from "../../support/scratch.ts";
import { githubToken, sample } from "../../support/tokens.ts";
import { writeTree } from "../../support/tree.ts";

const rulesOf = (files) => loadScanRules(writeTree(scratch().dir("work"), files));

async function finder(toml, more = {}) {
  // Workers get the rules as a structured clone.
  const scanner = await createScanner(structuredClone(await rulesOf({ ".gitleaks.toml": toml, ...more })));
  return (text, path = "a.txt") => {
    const bytes = Buffer.from(text);
    return scanner.scan(bytes, path).map(({ ruleId, start, end }) => [ruleId, bytes.toString("utf8", start, end)]);
  };
}

const ACME = `[[rules]]\nid = "acme"\nregex = '''(?i)\\bacme-(?P<value>[[:alnum:]]{12})\\b'''\nkeywords = ["ACME-"]\n`;
const acmeValue = () => sample("[a-w]{12}");

test("a project's rules are added to the built-in ones, in Go's syntax", async () => {
  const [value, token] = [acmeValue(), githubToken()];
  expect((await finder(ACME))(`é Acme-${value} ${token}`)).toEqual([
    ["acme", value],
    ["github-pat", token],
  ]);
});

test("a match is found once wherever it lies in a long file", async () => {
  const find = await finder(ACME);
  const value = acmeValue();
  for (const edge of [12 * 1024, 16 * 1024, 24 * 1024]) {
    for (let offset = edge - 20; offset <= edge + 3; offset++) {
      for (const tail of [0, 9000]) {
        expect(find(`${" ".repeat(offset)}acme-${value}${" ".repeat(tail)}`)).toEqual([["acme", value]]);
        expect(find(`${"x".repeat(offset)}acme-${value}${" ".repeat(tail)}`)).toEqual([]);
      }
    }
  }
});

test("every one of many matches is found", async () => {
  const values = Array.from({ length: 2000 }, acmeValue);
  const findings = (await finder(ACME))(values.map((value) => `acme-${value}`).join(" "));
  expect(findings.map(([, value]) => value)).toEqual(values);
});

test("path, entropy and secretGroup narrow a rule, and what it masked is not found again", async () => {
  const toml = `[[rules]]\nid = "pin"\nregex = '(pin)=(\\w{12})'\nsecretGroup = 2\nentropy = 1.5\npath = '\\.ini$'\n`;
  const find = await finder(toml);
  const text = Buffer.from("pin=qwertyasdfgh pin=aaaaaaaaaaaa");
  expect(find(text, "a.ini")).toEqual([["pin", "qwertyasdfgh"]]);
  expect(find(text, "a.txt")).toEqual([]);
  mask(text, 4, 16);
  expect(find(text, "a.ini")).toEqual([]);
});

test("allowlists and disabledRules make exceptions, and no broader rule reports the value instead", async () => {
  const token = githubToken();
  const line = `token = "${token}" // fixture`;
  const count = async (toml, path?) => (await finder(toml))(line, path).length;
  expect(await count(`[allowlist]\npaths = ['^test/']`, "test/a.js")).toBe(0);
  expect(await count(`[allowlist]\npaths = ['^test/']`, "src/a.js")).toBe(1);
  expect(await count(`[[allowlists]]\nstopwords = ['${token.slice(8, 20)}']`)).toBe(0);
  expect(await count(`[[allowlists]]\nregexes = ['fixture']`)).toBe(1);
  expect(await count(`[[allowlists]]\nregexes = ['fixture']\nregexTarget = 'line'`)).toBe(0);
  expect(await count(`[[allowlists]]\ncondition = 'AND'\nregexes = ['^ghp']\npaths = ['^test/']`)).toBe(1);
  expect(await count(`[[allowlists]]\ntargetRules = ['jwt']\nregexes = ['^ghp']`)).toBe(1);
  expect(await count(`[[rules]]\nid = 'github-pat'\n[[rules.allowlists]]\nregexes = ['^ghp']`)).toBe(0);
  expect(await count(`[extend]\nuseDefault = true\ndisabledRules = ['github-pat']`)).toBe(0);
});

test("a file that is extended adds its rules, also when it extends itself", async () => {
  const find = await finder(`[extend]\npath = "ci/base.toml"`, {
    "ci/base.toml": `[extend]\npath = "base.toml"\n${ACME}`,
  });
  expect(find(`acme-${acmeValue()}`)).toHaveLength(1);
});

// With a backtracking engine the first never ends; matching over the whole text makes the second quadratic.
test.each(["(a+)+b", "a.*b|a"])("the pattern %s ends on a long run", async (regex) => {
  const find = await finder(`[[rules]]\nid = "slow"\nregex = '${regex}'`);
  const token = githubToken();
  expect(find(`${"a".repeat(40_000)}\n${token}`).at(-1)[1]).toContain(token);
});

test.each([
  ["[[rules]\nid = 1", /\.gitleaks\.toml: line 1/],
  ["[[rules]]\nregex = 'a'", /rules\.0\.id is missing/],
  ["[[rules]]\nid = 'a'\nregex = '(a'", /rule a: .*missing closing/],
  ["[[rules]]\nid = 'a'\nregex = 'a'\nsecretGroup = 1", /no group 1/],
  ["[allowlist]\npaths = ['*']", /allowlist: /],
  ["[extend]\npath = 'gone.toml'", /gone\.toml, which does not exist/],
])("a broken file is refused with its cause: case %#", async (toml, message) => {
  await expect(rulesOf({ ".gitleaks.toml": toml })).rejects.toMatchObject({
    code: "CONFIG",
    message: expect.stringMatching(message),
  });
});

test(".gitleaksignore reads the same with a byte-order mark, UTF-16, CRLF and trailing spaces", async () => {
  const text = "\ufeffsrc/a b.js:github-pat:3  \r\n# why\r\n";
  const plain = await rulesOf({ ".gitleaksignore": "src/a b.js:github-pat:3" });
  expect(await rulesOf({ ".gitleaksignore": text })).toEqual(plain);
  expect(await rulesOf({ ".gitleaksignore": Buffer.from(text, "utf16le") })).toEqual(plain);
  const { isAllowed } = await createScanner(plain);
  expect([3, 4].map((line) => isAllowed("src/a b.js", "github-pat", line))).toEqual([true, false]);
  expect(plain.fingerprint).not.toBe((await rulesOf({})).fingerprint);
});
