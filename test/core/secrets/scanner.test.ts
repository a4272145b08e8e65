import { generateKeyPairSync } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import { EXPORT_MARKER } from "../../../core/secrets/scan/credential-files.ts";
import { PREFIXED_FORMATS } from "../../../core/secrets/scan/rules/prefixed.ts";
import {
  createScanner,
  isCredentialContent,
  isCredentialFile,
  loadScanRules,
  mask,
  scrubText,
} from "../../../core/secrets/scan/scanner.ts";
import { contexts, everyToken, githubToken, sample, seeded } from "../../support/tokens.ts";

const rules = await loadScanRules("", { builtInOnly: true });
const scanner = await createScanner(rules);
const random = seeded(7);
const generated = (length) => sample(`[a-zA-Z0-9]{${length - 3}}[a-z][A-Z]\\d`, random);
const base64 = (text) => Buffer.from(text).toString("base64");

function found(text, path = "file.txt") {
  const bytes = Buffer.from(text);
  return scanner.scan(bytes, path).map(({ ruleId, start, end }) => [ruleId, bytes.toString("utf8", start, end)]);
}

function scrubbed(text, path = "file.txt") {
  const bytes = Buffer.from(text);
  for (const { start, end } of scanner.scan(bytes, path)) mask(bytes, start, end);
  return bytes.toString();
}

describe("token formats", () => {
  const tokens = everyToken(random);

  test("cover over 200 kinds", () => {
    expect(new Set(tokens.map(({ id }) => id)).size).toBeGreaterThan(200);
  });

  test.each(Object.entries(contexts))("are found whole in %s, and not again once masked", (path, place) => {
    for (const { id, name = "value", value } of tokens) {
      const text = place(name, value);
      expect(found(text, path)).toEqual([[id, value]]);
      const clean = scrubbed(text, path);
      expect(found(clean, path), id).toEqual([]);
      expect(clean.length).toBe(text.length);
      if (path.includes(".json")) JSON.parse(clean);
      if (path.endsWith(".yaml")) parseYaml(clean);
    }
  });

  test("have no unbounded repetition, which could make a scan quadratic", () => {
    const outsideClasses = ({ body }) => body.source.replace(/\\.|\[[^\]]*\]/g, "x");
    expect(PREFIXED_FORMATS.filter((format) => /[*+]|,\}/.test(outsideClasses(format)))).toEqual([]);
  });

  test.each(["\\n", "\\t", "\\u003d", "%3D", "\x1b[32m", "\\u001b[0m", "\0"])("are found after %j", (before) => {
    const key = sample("AKIA[A-Z2-7]{16}", random);
    expect(found(`x${before}${key}\\n`)).toEqual([["aws-access-token", key]]);
  });

  test("are found between the columns of a database row", () => {
    const token = githubToken(random);
    expect(found(`\x04\x17alice${token}\x00\x01`)).toEqual([["github-pat", token]]);
  });

  test("are masked to their end when longer than expected", () => {
    const token = githubToken(random) + generated(30);
    expect(found(`${token} next`)).toEqual([["github-pat", token]]);
  });

  test("are found at any offset in any bytes", () => {
    const token = githubToken(random);
    const noise = fc.uint8Array({ maxLength: 60 });
    const property = fc.property(noise, noise, (before, after) => {
      const findings = scanner.scan(Buffer.concat([before, Buffer.from(token), after]), "blob.bin");
      return findings.some(({ start, end }) => start <= before.length && end >= before.length + token.length);
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });
});

describe("secrets that their surroundings give away", () => {
  const secret = generated(32);
  const password = `${generated(8)}!${generated(4)}`;
  const django = sample("[a-z0-9!@#$%^&*(_=+)-]{50}", seeded(3));
  const login = base64(`deploy:${secret}`);
  test.each([
    ["generic-api-key", `const apiKey: string = "${secret}";`],
    ["generic-api-key", `client_secret: ${secret}`],
    ["generic-api-key", `process.env.SESSION_SECRET || '${secret}'`],
    ["generic-api-key", `os.environ["ACME_TOKEN"] = "${secret}"`],
    ["generic-api-key", `os.Setenv("ACME_TOKEN", "${secret}")`],
    ["generic-api-key", `//registry.acme.dev/:_authToken=${secret}`],
    ["generic-api-key", `ENV ACME_API_KEY ${secret}`],
    ["generic-api-key", `deploy --token ${secret} --yes`],
    ["generic-api-key", `https://acme.dev/v1?access_token=${secret}&page=2`],
    ["generic-api-key", `<password>${secret}</password>`],
    ["generic-api-key", `"dbPassword": "${password}"`, password],
    ["generic-api-key", `env:\n  - name: AWS_SECRET_ACCESS_KEY\n    value: "${secret}"\n`],
    ["generic-api-key", JSON.stringify(`- name: ACME_TOKEN\r\n  value: ${secret}\r\n`)],
    ["generic-api-key", `{ "name": "ACME_TOKEN", "value": "${secret}" }`],
    ["django-secret-key", `SECRET_KEY = 'django-insecure-${django}'`, `django-insecure-${django}`],
    ["django-secret-key", `SECRET_KEY = "(${django.slice(1)}"`, `(${django.slice(1)}`],
    ["hashicorp-tf-password", `password = "${password}"`, password, "main.tf"],
    ["nuget-config-password", `<add key="ClearTextPassword" value="${password}" />`, password, "NuGet.Config"],
    ["freemius-secret-key", `'secret_key' => 'sk_${secret.slice(4)}!'`, `sk_${secret.slice(4)}!`, "a.php"],
    ["url-password", `postgres://app:${password}@db.acme.dev/app`, password],
    ["url-password", `redis://:${secret}@localhost`],
    ["url-password", `url = https://me:${"letmein"}@git.local/a.git`, "letmein", "sub/.git/config"],
    ["url-password", `url = https://${secret}@git.acme.dev/a.git`, secret, ".git/config"],
    ["http-auth-header", `extraheader = AUTHORIZATION: basic ${login}`, login],
    ["curl-auth-header", `curl -s \\\n  -H "Authorization: Bearer ${secret}" https://acme.dev`],
    ["curl-auth-user", `curl -u admin:${password} https://acme.dev`, password],
    ["kubernetes-secret-yaml", `data:\n  dsn: ${login}\nkind: Secret\n---\ndata:\n  a: ${login}\n`, login, "a.yml"],
  ])("%s: case %#", (ruleId, text, value = secret, path = "file.txt") => {
    expect(found(text, path)).toEqual([[ruleId, value]]);
    expect(found(scrubbed(text, path), path)).toEqual([]);
  });
});

describe("private keys", () => {
  const encoding = (type) => ({ type, format: "pem" });
  const rsa = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
  const keys = {
    rsa: rsa.export(encoding("pkcs1")),
    encrypted: rsa.export({ ...encoding("pkcs1"), cipher: "aes-128-cbc", passphrase: "x" }),
    ed25519: generateKeyPairSync("ed25519").privateKey.export(encoding("pkcs8")),
  };
  const eachLine = (pem, change) => pem.trim().split("\n").map(change).join("\n");
  const shapeOf = (json) => JSON.parse(json, (_key, value) => (typeof value === "string" ? "" : value));
  const layouts = {
    "a JSON string": (pem) => JSON.stringify({ private_key: pem, next: 1 }),
    "JSON inside JSON": (pem) => JSON.stringify({ text: JSON.stringify({ pem }) }),
    "a JSON array": (pem) => JSON.stringify(pem.split("\n"), null, 2),
    "a numbered listing": (pem) => JSON.stringify(eachLine(pem, (line, i) => `     ${i + 1}→${line}`)),
    "a diff": (pem) => JSON.stringify(eachLine(pem, (line) => `+${line}`)),
    "CRLF lines": (pem) => JSON.stringify(pem.replaceAll("\n", "\r\n")),
    "a cut listing": (pem) => JSON.stringify({ out: pem.split("\n").slice(0, -2).join("\n"), code: 0 }),
  };

  test.each(Object.entries(layouts))("in %s leave no line behind, and valid JSON", (_name, layout) => {
    for (const pem of Object.values(keys)) {
      const clean = scrubbed(layout(pem));
      for (const line of pem.match(/^[\w+/=]{16,}$/gm)) expect(clean).not.toContain(line);
      expect(shapeOf(clean)).toEqual(shapeOf(layout(pem)));
      expect(found(clean)).toEqual([]);
    }
  });

  test("are told from certificates and from code that names the header", () => {
    const [header] = keys.rsa.split("\n");
    expect(found(`if (pem.startsWith("${header}")) return parse(pem);`)).toEqual([]);
    expect(isCredentialContent(Buffer.from(keys.rsa))).toBe(true);
    expect(isCredentialContent(Buffer.from(keys.rsa.replaceAll("RSA PRIVATE KEY", "CERTIFICATE")))).toBe(false);
    expect(isCredentialContent(Buffer.from(`const marker = "${EXPORT_MARKER}";`))).toBe(false);
  });
});

test.each([
  ["const token = getAccessTokenForUser2(session)"],
  ['const STORAGE_KEY = "user.preferences.theme.v2"'],
  ["NL80211_CMD_DEL_KEY = C.NL80211_CMD_DEL_KEY"],
  [`password: $\{{ secrets.DB_PASSWORD_2024 }}`],
  ['api_key = "your-api-key-goes-here-123"'],
  [`GITHUB_TOKEN=ghp_${"x".repeat(36)}`],
  ["postgres://postgres:postgres@localhost:5432/app"],
  ["https://user:password123@db.acme.dev"],
  ["Authorization: Bearer $ACCESS_TOKEN"],
  [`"auth": "${base64("username:password")}"`],
  [`publicKey: "${generated(44)}"`],
  [`recipients:\n  - name: ci\n    key: bento-pk-${generated(43)}`],
  [`nextPageToken: "${generated(44)}"`],
  [`key: "${sample("[a-f0-9]{32}", random)}"`],
  [`sentry_sha256 = "${sample("[a-f0-9]{64}", random)}"`],
  [`"js-token": "${generated(40)}"`, "yarn.lock"],
  [`${generated(120)}${githubToken(random)}${generated(120)}`],
  [`token = "${githubToken(random)}" # gitleaks:allow`],
  [githubToken(random), ".git/objects/ab/cdef"],
  [githubToken(seeded(1)), ".git/modules/lib/index"],
  [githubToken(seeded(1)), `mirror/objects/ab/${"c".repeat(38)}`],
  [`\0EAAC${sample("[B-F0-9]{124}", seeded(1))}\0`],
  [`sum EAAA${sample("[B-F0-9]{60}", seeded(1))}`],
  ["- name: API_TOKEN\n  valueFrom:\n    secretKeyRef: { name: api, key: token }"],
  [`{"previewModeSigningKey":"${sample("[a-f0-9]{64}", seeded(1))}"}`, ".next/prerender-manifest.json"],
])("no false alarm: case %#", (text, path = "file.txt") => {
  expect(found(text, path)).toEqual([]);
});

test.each([
  ["little-endian", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
  ["big-endian", (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
  ["without a mark", (text) => Buffer.from(text, "utf16le")],
])("a token in UTF-16, %s, is masked as UTF-16", (_name, encode) => {
  const bytes = encode(`día ✓ t=${githubToken(random)}\r\n`);
  for (const { start, end } of scanner.scan(bytes, "out.txt")) mask(bytes, start, end);
  expect(bytes).toEqual(encode(`día ✓ t=SCRUBBED${"x".repeat(32)}\r\n`));
});

test("a gitleaks:allow comment covers its own line only", () => {
  expect(found(`${githubToken(random)}\n# gitleaks:allow`)).toHaveLength(1);
  expect(found(JSON.stringify(`${githubToken(random)}\n# gitleaks:allow`))).toHaveLength(1);
});

// A quadratic scan of these would run for hours, far past the timeout that catches hangs.
test("repeated anchors that never complete are scanned to the end", () => {
  const token = githubToken(random);
  const keyHeader = ["-----BEGIN RSA", "PRIVATE KEY-----"].join(" ");
  for (const unit of ["key", "key=", 'key="', "\\", "-eyJ", "eyJ.", "://a:", "kind: Secret\n", keyHeader]) {
    const findings = scanner.scan(Buffer.concat([Buffer.alloc(1 << 20, unit), Buffer.from(`\n${token}`)]), "a.yaml");
    expect(findings.map(({ ruleId }) => ruleId)).toEqual(["github-pat"]);
  }
});

test("masking any part of a JSON string leaves JSON of the same length", () => {
  const text = fc.string({ unit: fc.constantFrom(...'ab1 ",\\\n\x01'), minLength: 1 });
  const property = fc.property(text, fc.nat(), fc.nat(), (value, a, b) => {
    const bytes = Buffer.from(JSON.stringify(value));
    const [start, end] = [a, b].map((n) => 1 + (n % (bytes.length - 1))).sort((x, y) => x - y);
    mask(bytes, start, end);
    expect(typeof JSON.parse(bytes.toString())).toBe("string");
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});

test("scrubText masks a message and keeps the rest", async () => {
  expect(await scrubText(`día ${githubToken(random)} ✓`, rules)).toBe(`día SCRUBBED${"x".repeat(32)} ✓`);
});

test("credential files are known by name", () => {
  const sealed = [".env", "a/.env.local", "prod.env", ".ssh/id_ed25519", "a.p12", "/~/.aws/credentials", ".netrc"];
  const plain = [".env.example", "sample.env", ".env.d.ts", "id_rsa.pub", "cacert.pem", "env", "credentials", ".envrc"];
  sealed.push(".env~", ".env-prod", ".env_local", ".env copy", "#.env#", ".env.swp", "prod.env.bak", "id_rsa.old");
  plain.push(".env-example", ".env.example~", ".environment", ".git/refs/heads/fix.env", ".git/logs/refs/heads/a.p12");
  expect([...sealed, ...plain].filter(isCredentialFile)).toEqual(sealed);
});
