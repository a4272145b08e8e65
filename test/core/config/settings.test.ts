import { chmodSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parseDuration } from "../../../core/config/duration.ts";
import { parseSettings } from "../../../core/config/parse.ts";
import { readSettings, updateSettings, withIdentity, writeHead } from "../../../core/config/settings.ts";
import { dataDir, keysDir, storeDir } from "../../../core/fs/locations.ts";
import { scratch } from "../../support/scratch.ts";

const HEAD = `sha256:${"a".repeat(64)}`;
const NEXT = `sha256:${"b".repeat(64)}`;
const parse = (text) => parseSettings(text, "bento.yaml");

function workspace(content) {
  const dir = scratch().dir("app");
  const file = join(dir, "bento.yaml");
  if (content !== undefined) writeFileSync(file, content);
  return { dir, file };
}

describe("parsing", () => {
  test("reads what Go bento's init writes", () => {
    const { settings, warnings } = parse(`id: ws-0123456789abcdef
store: /home/me/.local/share/bento/store
retention:
    keep_last: 10
    keep_tagged: true
    tiers:
        - max_age: 1h0m0s
        - max_age: 24h0m0s
          resolution: 1h0m0s
        - max_age: 168h0m0s
          resolution: 0
watch:
    debounce: 10
    message: auto-save
`);
    expect(warnings).toEqual([]);
    expect(settings.retention.tiers.map((tier) => parseDuration(tier.max_age) / 3_600_000)).toEqual([1, 24, 168]);
    expect(settings.retention.tiers[2].resolution).toBe("0");
  });

  test("keeps values as they were typed, and takes blank keys as absent", () => {
    const text = "task: 007\nhooks:\nignore:\n  -\n  - 2024\nenv:\n  V: 1.10\n  timeout: 5\n  ON: true\n  EMPTY:\n";
    expect(parse(text).settings).toEqual({
      task: "007",
      ignore: ["2024"],
      env: { V: "1.10", timeout: "5", ON: "true", EMPTY: "" },
    });
    expect(parse("# nothing\n").settings).toEqual({});
    expect(parse("retention: {keep_tagged: yes}").settings.retention.keep_tagged).toBe(true);
  });

  test.each([
    ["task: x\nretention:\n  keep_last: ten\n", "bento.yaml:3: retention.keep_last must be a number"],
    ["secrets:\n  mode: scrubb\n", /:2: secrets.mode must be one of block, scrub, off; did you mean "scrub"/],
    ["id: ../elsewhere\n", /:1: id must be usable as a folder name/],
    ["id: blobs\n", /:1: id must be usable/],
    ["layers:\n  - patterns: [a]\n", "bento.yaml:2: layers[0].name is missing"],
    ["layers:\n  - {name: a, patterns: [a]}\n  - {name: a, patterns: [b]}\n", /:3: layers\[1\].name repeats/],
    ["layers:\n  - {name: project}\n  - {name: b, catch_all: true}\n", /:3: layers\[1\] is a second catch-all/],
    ["layers:\n  - name: docs\n", /:2: layers\[0\] needs patterns/],
    ["env:\n  A:\n    var: B\n", /:2: env.A must be a value, or a reference/],
    ["retention:\n  tiers:\n    - max_age: soon\n", /:3: retention.tiers\[0\].max_age must be a duration/],
    ["retention:\n  tiers:\n    - max_age: 2h\n    - max_age: 1h\n", /:4: .*must be longer/],
    ["ignore: dist\n", "bento.yaml:1: ignore must be a list"],
    ["ignore:\n  - *.log\n", /:2: \*\.log is not a YAML anchor/],
    ["ignore:\n  - !keep.log\n", /bento.yaml:2: /],
    ["task: a\ntask: b\n", /bento.yaml:2: task: /],
    ["hooks:\n\tpre_save: x\n", /bento.yaml:2: pre_save: Tabs/],
    ["- a\n", "bento.yaml:1: the file must be a set of keys"],
  ])("refuses %j with its place", (text, message) => {
    expect(() => parse(text)).toThrow(message);
  });

  test("names the nearest key for a misspelt one", () => {
    const { settings, warnings } = parse(
      "ignor: [a]\nhooks:\n  pre-save: x\nlayers:\n  - {name: project, wach: off}\nx-a: 1",
    );
    expect(warnings.toSorted()).toEqual([
      'bento.yaml:1: unknown key "ignor" is ignored; did you mean "ignore"?',
      'bento.yaml:3: unknown key "hooks.pre-save" is ignored; did you mean "pre_save"?',
      'bento.yaml:5: unknown key "layers[0].wach" is ignored; did you mean "watch"?',
    ]);
    expect(settings).toEqual({ hooks: {}, layers: [{ name: "project" }] });
  });
});

describe("encodings", () => {
  const text = "# café\nid: ws-1\ntask: naïve\nignore:\n  - dist/\n";
  const utf16 = (value) => Buffer.from(value, "utf16le");
  const variants = {
    "byte-order mark": (value) => Buffer.from(`\ufeff${value}`),
    CRLF: (value) => Buffer.from(value.replaceAll("\n", "\r\n")),
    "UTF-16 LE with CRLF": (value) => utf16(`\ufeff${value.replaceAll("\n", "\r\n")}`),
    "UTF-16 BE": (value) => utf16(`\ufeff${value}`).swap16(),
    "UTF-16 without a mark": utf16,
  };

  test.each(Object.entries(variants))("%s reads the same, and survives a write", (_name, encode) => {
    const { dir, file } = workspace(encode(text));
    expect(readSettings(dir)).toEqual(parse(text));
    writeHead(dir, "ws-1", HEAD);
    expect(readFileSync(file)).toEqual(encode(text.replace("ws-1\n", `ws-1\nhead: ${HEAD}\n`)));
  });

  test("trailing spaces change nothing", () => {
    const { dir } = workspace(`${text}head: ${HEAD}\n`.replaceAll("\n", " \t\n"));
    writeHead(dir, "ws-1", NEXT);
    expect(readSettings(dir).settings).toEqual({ ...parse(text).settings, head: NEXT });
  });

  test("a no-break space is named as the cause", () => {
    expect(() => parse("id: a\ntask:\u00a0x\nremote: b\n")).toThrow(
      expect.objectContaining({ hint: expect.stringContaining("Line 2 has a no-break space") }),
    );
  });

  test("Latin-1 is refused with its line", () => {
    const { dir } = workspace(Buffer.from("id: a\ntask: café\n", "latin1"));
    expect(() => readSettings(dir)).toThrow(/bento.yaml:2: the file is not UTF-8 or UTF-16/);
  });
});

describe("writing", () => {
  test.each([
    "",
    "# only a comment\n",
    "id: ws-1",
    "task: x # why\n",
    "{id: ws-1, task: x}\n",
    "{\ntask: x,\nid: ws-1\n}\n",
    `id: "ws-1"\nhead: "${HEAD}" # here\n`,
    "---\nid: ws-1\nhead:\n",
    "id: other\ntask: |\n  head: no\n",
  ])("sets and removes the head of %j", (text) => {
    const withHead = withIdentity(withIdentity(text, "ws-1", HEAD), "ws-1", NEXT);
    expect(parse(withHead).settings).toEqual({ ...parse(text).settings, id: "ws-1", head: NEXT });
    expect(withHead).toContain(/#.*/.exec(text)?.[0] ?? "");
    // Otherwise the second save of a workspace would see its settings as changed.
    expect(withIdentity(withHead, "ws-1", undefined)).toBe(withIdentity(text, "ws-1", undefined));
  });

  test("an edit keeps comments, unknown keys and the mode", () => {
    const { dir, file } = workspace("# top\nfuture: 1 # mine\nenv:\nhooks:\n");
    chmodSync(file, 0o660);
    updateSettings(dir, (document) => document.setIn(["env", "A"], "1"));
    expect(readFileSync(file, "utf8")).toBe('# top\nfuture: 1 # mine\nenv:\n  A: "1"\nhooks:\n');
    expect(statSync(file).mode & 0o777).toBe(0o660);
  });

  test("an edit creates the file, and one that breaks it is refused", () => {
    const { dir, file } = workspace();
    updateSettings(dir, (document) => document.set("task", "x"));
    expect(() => updateSettings(dir, (document) => document.set("ignore", 3))).toThrow("ignore must be a list");
    expect(readFileSync(file, "utf8")).toBe("task: x\n");
  });
});

test("locations are Go bento's on each system", () => {
  const env = { HOME: "/home/me" };
  expect(dataDir(env, "linux")).toBe("/home/me/.local/share/bento");
  expect(dataDir({ ...env, XDG_DATA_HOME: "/data" }, "linux")).toBe("/data/bento");
  expect(dataDir(env, "darwin")).toBe("/home/me/.bento");
  expect(dataDir({ USERPROFILE: "C:\\Users\\me" }, "win32")).toBe("C:\\Users\\me\\AppData\\Local\\bento");
  expect(keysDir({ ...env, BENTO_KEYS_DIR: "/keys" })).toBe("/keys");
  expect(storeDir({ store: "~/s/$TEAM" }, "/app", { ...env, TEAM: "a" })).toBe("/home/me/s/a");
  expect(storeDir({ store: "../s" }, "/work/app", env)).toBe("/work/s");
  expect(storeDir({ store: "/s" }, "/app", { ...env, BENTO_STORE: "/t" })).toBe("/t");
  expect(() => storeDir({ store: "$UNSET/s" }, "/app", env)).toThrow("UNSET, which is not set");
});
