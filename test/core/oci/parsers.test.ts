import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { BentoError } from "../../../core/errors.ts";
import { parseConfig } from "../../../core/format/label.ts";
import { assertCheckpoint } from "../../../core/format/manifest.ts";
import { parseIndex } from "../../../core/oci/image-index.ts";
import { isRemoteReference, parseReference, parseRemote, repositoryName } from "../../../core/oci/reference.ts";
import { parseChallenges } from "../../../core/oci/registry/challenge.ts";
import { isLoopback, proxyFor } from "../../../core/oci/registry/proxy.ts";
import { parseRetryAfter } from "../../../core/oci/registry/retry.ts";
import { digestOf, isDigest, mediaTypes, parseManifest } from "../../../core/oci/spec.ts";

const seeded = { seed: 7, numRuns: process.env.BENTO_TEST_SLOW ? 200_000 : 3_000 };
const digest = digestOf("x");
const joined = (...pieces: string[]) =>
  fc
    .array(fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...pieces) }, fc.string({ unit: "binary", maxLength: 2 })))
    .map((parts) => parts.join(""));

/** The result, or undefined for a refusal. Any other error fails the test. */
function orRefused<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof BentoError) return undefined;
    throw error;
  }
}

describe("references", () => {
  test.each([
    ["ghcr.io/team/app", { host: "ghcr.io", repository: "team/app", tag: undefined }],
    ["localhost:5000/app:cp-3", { host: "localhost:5000", repository: "app", tag: "cp-3" }],
    [`oci://Reg.Example/a/b@${digest}`, { host: "reg.example", repository: "a/b", tag: undefined, digest }],
    [`[::1]:5000/a:v1@${digest}`, { host: "[::1]:5000", tag: "v1", digest }],
    ["oci://registry/app", { host: "registry", repository: "app" }],
    ["index.docker.io/app", { host: "docker.io", repository: "library/app" }],
    ["file:///mnt/a:b/app:latest", { kind: "directory", path: "/mnt/a:b/app", tag: "latest" }],
    [`file://../out@${digest}`, { path: "/base/out", digest }],
    ["file:///mnt/me@home", { path: "/mnt/me@home", tag: undefined }],
  ])("%s", (text, expected) => {
    expect(isRemoteReference(text)).toBe(true);
    expect(parseReference(text, "/base/app")).toMatchObject(expected);
  });

  test.each(["file:///C:/out:cp-1", "file://C:\\out:cp-1"])("%s on Windows", (text) => {
    expect(parseReference(text, "D:\\app", "win32")).toMatchObject({ path: "C:\\out", tag: "cp-1" });
  });

  test.each([
    ["team/app", /names no registry/],
    ["./out", /is a path/],
    ["ghcr.io", /names no repository/],
    ["ghcr.io/Team/app", /lowercase/],
    ["ghcr.io/a/../b", /lowercase/],
    ["ghcr.io/app:", /cannot be a tag/],
    ["ghcr.io/app@sha256:12", /64 hex/],
    ["ghcr.io:99999/app", /not a host/],
    ["https://ghcr.io/app", /oci:\/\/ and file:\/\//],
    ["file://", /no directory/],
  ])("refuses %s", (text, reason) => {
    expect(() => parseReference(text)).toThrow(reason);
  });

  test.each(["me:hunter2@ghcr.io/app", "oci://me:hunter2@ghcr.io/app", "https://me:hunter2@ghcr.io/app"])(
    "keeps the password in %s out of the error",
    (text) => {
      expect(() => parseReference(text)).toThrow(/^(?!.*hunter2).*\*\*\*@ghcr/);
    },
  );

  test("a remote has no tag", () => {
    expect(() => parseRemote("ghcr.io/app:latest")).toThrow(/a repository is needed/);
  });

  test("whatever is accepted has a name that parses back, and cannot leave its URL path", () => {
    const start = fc.constantFrom("", "oci://", "file://", "r.io/", "localhost:5/");
    const rest = joined("a", "b0", "/", ":", ".", "..", "@", digest, "-", "_", "?", "#", "%2f", "\\", "[::1]", "5");
    let accepted = 0;
    fc.assert(
      fc.property(start, rest, (prefix, text) => {
        const reference = orRefused(() => parseReference(prefix + text, "/base"));
        if (!reference) return;
        accepted++;
        expect(parseReference(repositoryName(reference))).toEqual({ ...reference, tag: undefined, digest: undefined });
        if (reference.kind === "directory") return;
        const path = `/v2/${reference.repository}/manifests/${reference.digest ?? reference.tag}`;
        expect(new URL(`https://${reference.host}${path}`).pathname).toBe(path);
      }),
      seeded,
    );
    expect(accepted).toBeGreaterThan(200);
  });
});

describe("challenges", () => {
  const plain = (header: string) =>
    parseChallenges(header).map((one) => [one.scheme, Object.fromEntries(one.parameters)]);

  test("several, with commas and quotes inside values", () => {
    expect(
      plain('Basic realm="a \\"b\\"", BEARER Realm = "https://t/x?a=1,2",scope="repository:a:pull,push",error=bad'),
    ).toEqual([
      ["basic", { realm: 'a "b"' }],
      ["bearer", { realm: "https://t/x?a=1,2", scope: "repository:a:pull,push", error: "bad" }],
    ]);
  });

  test("any quoted values come back", () => {
    const parameters = fc.dictionary(fc.stringMatching(/^[a-z]{1,8}$/), fc.string(), { noNullPrototype: true });
    fc.assert(
      fc.property(parameters, (given) => {
        const pairs = Object.entries(given).map(([name, value]) => `${name}="${value.replace(/["\\]/g, "\\$&")}"`);
        expect(plain(`Bearer ${pairs.join(",")}`)).toEqual([["bearer", given]]);
      }),
      seeded,
    );
  });

  test("noise never throws, nor hides a challenge that comes before it", () => {
    fc.assert(
      fc.property(joined("Bearer", " ", ",", "=", '"', "\\", "realm"), (noise) => {
        expect(plain(`Basic realm="r", Other ,${noise}`)[0]).toEqual(["basic", { realm: "r" }]);
      }),
      seeded,
    );
  });
});

describe("manifests", () => {
  const blob = { mediaType: mediaTypes.layer, digest, size: 1, annotations: { a: "b" } };
  const valid = {
    schemaVersion: 2,
    artifactType: mediaTypes.workspace,
    config: { ...blob, Labels: { "dev.bento.config": "{}" } },
    layers: [blob],
    manifests: [blob],
    subject: blob,
    annotations: { "dev.bento.format.version": "1.0.0" },
  };
  const paths = (value: unknown): string[][] =>
    Object.entries(typeof value === "object" && value ? value : {}).flatMap(([key, inner]) => [
      [key],
      ...paths(inner).map((rest) => [key, ...rest]),
    ]);

  test("with any one value replaced, they are refused or safe to use", () => {
    const odd = fc.constantFrom("sha256:../../etc/passwd", -1, 1.5, 1e300, undefined, null);
    fc.assert(
      fc.property(fc.constantFrom(...paths(valid)), fc.oneof(odd, fc.jsonValue({ maxDepth: 2 })), (path, value) => {
        const changed = JSON.parse(JSON.stringify(valid));
        path.slice(0, -1).reduce((at, key) => at[key], changed)[path.at(-1) ?? ""] = value;
        const bytes = Buffer.from(JSON.stringify(changed));
        const manifest = orRefused(() => parseManifest(bytes, "it"));
        if (manifest) orRefused(() => assertCheckpoint(manifest, "it"));
        orRefused(() => parseConfig(bytes, "it"));
        const listed = orRefused(() => parseIndex(bytes, "it")) ?? [];
        for (const one of [...listed, ...(manifest ? [manifest.config, ...manifest.layers] : [])]) {
          expect(isDigest(one.digest) && Number.isSafeInteger(one.size) && one.size >= 0).toBe(true);
        }
      }),
      seeded,
    );
  });

  test.each([
    ["cut short", JSON.stringify(valid).slice(0, 99)],
    ["nested deeply", `${"[".repeat(200_000)}${"]".repeat(200_000)}`],
    ["over 4 MiB", JSON.stringify({ ...valid, padding: "x".repeat(4 << 20) })],
  ])("one that is %s is refused", (_, text) => {
    expect(() => parseManifest(Buffer.from(text), "it")).toThrow(BentoError);
  });
});

describe("proxy variables", () => {
  test.each([
    ["https://r.example", { HTTPS_PROXY: "p:1" }, "p:1"],
    ["https://r.example", { https_proxy: "http://low:1", HTTPS_PROXY: "http://up:1" }, "low:1"],
    ["https://r.example", { HTTP_PROXY: "p:1" }, undefined],
    ["http://r.example", { ALL_PROXY: "p:1" }, "p:1"],
    ["https://127.0.0.1:5000", { HTTPS_PROXY: "p:1" }, undefined],
    ["https://a.r.example", { HTTPS_PROXY: "p:1", NO_PROXY: "x, .r.example" }, undefined],
    ["https://badr.example", { HTTPS_PROXY: "p:1", NO_PROXY: "r.example" }, "p:1"],
    ["https://r.example:444", { HTTPS_PROXY: "p:1", NO_PROXY: "r.example:443" }, "p:1"],
    ["https://10.1.2.3", { HTTPS_PROXY: "p:1", no_proxy: "10.0.0.0/8" }, undefined],
    ["https://r.example", { HTTPS_PROXY: "p:1", NO_PROXY: "*" }, undefined],
  ])("%s with %j", (url, env, expected) => {
    expect(proxyFor(new URL(url), env)?.host).toBe(expected);
  });

  test("a SOCKS proxy is refused, not bypassed", () => {
    expect(() => proxyFor(new URL("https://r.example"), { ALL_PROXY: "socks5://p:1" })).toThrow(/ALL_PROXY/);
  });
});

test("only real loopback names are loopback", () => {
  const hosts = ["localhost", "127.9.0.1", "[::1]", "localhost.example", "127.0.0.1.example", "10.0.0.1"];
  expect(hosts.map((host) => isLoopback(new URL(`http://${host}`)))).toEqual([true, true, true, false, false, false]);
});

test("Retry-After is seconds or a date", () => {
  expect(["3", "Wed, 21 Oct 2015 07:28:00 GMT", "soon"].map(parseRetryAfter)).toEqual([3000, 0, undefined]);
});
