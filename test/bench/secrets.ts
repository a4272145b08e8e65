// Compares the scanner with gitleaks: misses on generated tokens, and findings in source trees.
// Usage: bun test/bench/secrets.ts --gitleaks BINARY [--rules gitleaks.toml] [--list] [TREE...]
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative, resolve } from "node:path";
import { parseArgs } from "node:util";
import { parse } from "smol-toml";
import {
  createScanner,
  isCredentialContent,
  isCredentialFile,
  loadScanRules,
} from "../../core/secrets/scan/scanner.ts";
import { contexts, everyToken, sampleGroups, seeded, variableFor } from "../support/tokens.ts";

const TOKENS_PER_KIND = 10;
/** Their patterns describe a command or a file, not a token. The unit tests cover them. */
const NOT_TOKENS = /^(?:curl-|kubernetes-|private-key|pkcs12|nuget|freemius|hashicorp-tf-password|sidekiq|generic)/;

const { values: flags, positionals: trees } = parseArgs({
  options: { gitleaks: { type: "string" }, rules: { type: "string" }, list: { type: "boolean" } },
  allowPositionals: true,
});
if (!flags.gitleaks) throw new Error("Give the path of a gitleaks binary with --gitleaks");

const work = mkdtempSync(join(tmpdir(), "bento-secrets-"));
const scanner = await createScanner(await loadScanRules(work));

function runGitleaks(dir) {
  // Both tools run on their built-in rules, whatever configuration the tree has.
  const config = join(work, "default.toml");
  const report = join(work, "report.json");
  writeFileSync(config, "[extend]\nuseDefault = true\n");
  const args = ["dir", ".", "-c", config, "-i", work, "-r", report, "--exit-code=0", "--no-banner", "-l", "error"];
  execFileSync(resolve(flags.gitleaks), args, { cwd: dir, env: {} });
  return JSON.parse(readFileSync(report, "utf8")).map((f) => ({ path: f.File, ruleId: f.RuleID, secret: f.Secret }));
}

function runOurs(dir) {
  const findings = [];
  const totals = { files: 0, bytes: 0, cpuMs: 0, sealed: new Set() };
  for (const entry of readdirSync(dir, { recursive: true, withFileTypes: true })) {
    const path = relative(dir, join(entry.parentPath, entry.name));
    if (!entry.isFile() || /(?:^|\/)(?:\.git|node_modules)\//.test(path)) continue;
    const bytes = readFileSync(join(dir, path));
    totals.files++;
    totals.bytes += bytes.length;
    if (isCredentialFile(path) || isCredentialContent(bytes)) {
      totals.sealed.add(path);
      continue;
    }
    const before = process.cpuUsage();
    const found = scanner.scan(bytes, path);
    const { user, system } = process.cpuUsage(before);
    totals.cpuMs += (user + system) / 1000;
    for (const { ruleId, start, end } of found) {
      const context = bytes
        .toString("latin1", Math.max(0, start - 50), start)
        .split("\n")
        .at(-1);
      findings.push({ path, ruleId, secret: bytes.toString("latin1", start, end), context });
    }
  }
  return { findings, ...totals };
}

function compareMisses(title, tokens) {
  const dir = mkdtempSync(join(work, "tokens-"));
  tokens.forEach(({ id, name = variableFor(id), value }, index) => {
    mkdirSync(join(dir, String(index)));
    for (const [file, place] of Object.entries(contexts))
      writeFileSync(join(dir, `${index}/${file}`), place(name, value));
  });
  const found = { bento: runOurs(dir).findings, gitleaks: runGitleaks(dir) };
  const paths = Object.entries(found).map(([tool, findings]) => [tool, new Set(findings.map(({ path }) => path))]);
  console.log(`\n${title}: ${tokens.length} tokens of ${new Set(tokens.map(({ id }) => id)).size} kinds. Misses:`);
  const rows = {};
  for (const file of Object.keys(contexts)) {
    rows[file] = {};
    for (const [tool, seen] of paths) {
      const missed = tokens.filter((_, index) => !seen.has(`${index}/${file}`));
      rows[file][tool] = missed.length;
      if (flags.list && tool === "bento") for (const { id, value } of missed) console.log(file, id, value);
    }
  }
  console.table(rows);
}

function tokensFromGitleaksRules(file, random) {
  const rules = parse(readFileSync(file, "utf8")).rules.filter(({ id }) => !NOT_TOKENS.test(id));
  return rules.flatMap(({ id, regex, secretGroup }) =>
    Array.from({ length: TOKENS_PER_KIND }, () => {
      // Base64 has its padding at the end only.
      const [whole, ...groups] = sampleGroups(regex.replace(/(?<=\[[^\]]+)=(?=[^[]*\])/g, ""), random);
      const isWhole = id === "microsoft-teams-webhook";
      return { id, value: isWhole ? whole : (groups[(secretGroup ?? 1) - 1] ?? groups.find(Boolean) ?? whole) };
    }),
  );
}

function genericTokens(random) {
  const shapes = ["[a-f0-9]{32}", "[a-z0-9]{20}", "[a-zA-Z0-9]{20}", "[a-zA-Z0-9]{40}", "[a-zA-Z0-9+/]{43}="];
  return shapes.flatMap((id) =>
    Array.from({ length: 100 }, () => ({ id, name: "SERVICE_API_KEY", value: sampleGroups(id, random)[0] })),
  );
}

function compareTree(dir) {
  const { findings, files, bytes, cpuMs, sealed } = runOurs(dir);
  const theirs = runGitleaks(dir).filter(({ path }) => !sealed.has(path));
  if (flags.list) {
    for (const [tool, list] of Object.entries({ bento: findings, gitleaks: theirs })) {
      for (const { path, ruleId, context = "", secret } of list) {
        console.log([tool, path, ruleId, JSON.stringify(`${context}«${secret.slice(0, 70)}»`)].join("\t"));
      }
    }
  }
  const count = (list) => `${list.length} in ${new Set(list.map(({ path }) => path)).size} files`;
  const speed = Math.round(bytes / 1000 / cpuMs);
  const MB = Math.round(bytes / 1e6);
  return { files, MB, "key files": sealed.size, bento: count(findings), gitleaks: count(theirs), "MB/s": speed };
}

try {
  if (trees.length > 0) console.table(Object.fromEntries(trees.map((dir) => [dir, compareTree(resolve(dir))])));
  else {
    const random = seeded(1);
    compareMisses("From our formats", Array.from({ length: TOKENS_PER_KIND }, () => everyToken(random)).flat());
    compareMisses("Of no known format", genericTokens(random));
    if (flags.rules) compareMisses("From gitleaks' patterns", tokensFromGitleaksRules(flags.rules, random));
  }
} finally {
  rmSync(work, { recursive: true, force: true });
}
