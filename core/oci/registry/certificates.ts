import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { createSecureContext, rootCertificates, type SecureContext } from "node:tls";
import { BentoError, messageOf } from "../../errors.ts";
import { type Env, envOf } from "../../operation.ts";
import type { RemoteOperation } from "../repository.ts";
import { dockerConfigDir, handedAuthorities } from "./credentials.ts";

const SYSTEM_BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/** Where an administrator puts the CAs that the system's bundle then takes in. */
const SYSTEM_ADDITIONS = ["/usr/local/share/ca-certificates", "/etc/pki/ca-trust/source/anchors"];
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

function filesIn(dirs: string[]): string[] {
  return dirs.filter((dir) => existsSync(dir)).flatMap((dir) => readdirSync(dir).map((name) => join(dir, name)));
}

function dockerFilesFor(host: string, env: Env): string[] {
  return filesIn([join(dockerConfigDir(env), "certs.d", host), join("/etc/docker/certs.d", host)]);
}

/** The CAs that this machine trusts for a host and another would not, as PEM. Keys in the same files are left out. */
export function privateAuthorities(host: string, env: Env): string | undefined {
  const found = [...dockerFilesFor(host, env), ...filesIn(SYSTEM_ADDITIONS)].filter((file) =>
    /\.(crt|pem)$/.test(file),
  );
  const files = [env.SSL_CERT_FILE, env.NODE_EXTRA_CA_CERTS, ...found];
  const texts = files.map((file) => (file && existsSync(file) ? readFileSync(file, "utf8") : ""));
  const compact = (pem: string): string => pem.replace(/\s/g, "");
  const known = new Set(rootCertificates.map(compact));
  const all = [...texts, handedAuthorities({ env })].flatMap((text) => text?.match(CERTIFICATE) ?? []);
  return [...new Set(all)].filter((pem) => !known.has(compact(pem))).join("\n") || undefined;
}

/** Trusts the public CAs, the system's, and those that variables, Docker's `certs.d` or a controller name. */
export function secureContextFor(host: string, operation: RemoteOperation): SecureContext {
  const env = envOf(operation);
  const dockerFiles = dockerFilesFor(host, env);
  const handed = handedAuthorities(operation);
  const authorities = [
    env.SSL_CERT_FILE || SYSTEM_BUNDLES.find((file) => existsSync(file)),
    env.NODE_EXTRA_CA_CERTS,
    ...dockerFiles.filter((file) => file.endsWith(".crt")),
  ];
  const client = dockerFiles.find((file) => file.endsWith(".cert"));
  try {
    return createSecureContext({
      ca: [
        ...rootCertificates,
        ...(handed ? [handed] : []),
        ...authorities.flatMap((file) => (file ? readFileSync(file, "utf8") : [])),
      ],
      ...(client && { cert: readFileSync(client), key: readFileSync(client.replace(/\.cert$/, ".key")) }),
    });
  } catch (cause) {
    throw new BentoError("CONFIG", `The certificates for ${host} cannot be loaded: ${messageOf(cause)}`, {
      hint: "Check SSL_CERT_FILE, NODE_EXTRA_CA_CERTS and Docker's certs.d.",
      cause,
    });
  }
}
