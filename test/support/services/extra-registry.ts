import { execFileSync } from "node:child_process";
import { randomBytes, sign, X509Certificate } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { KEEP_IDLE_CONNECTIONS } from "../idle-connections.ts";
import { startDistribution } from "./distribution.ts";
import { type Daemon, freePort, stopDaemon, TOOL_PATH } from "./processes.ts";

export interface RegistryOptions {
  auth?: "basic" | "bearer";
  /** "mutual" also demands a client certificate: the registry's own. */
  tls?: boolean | "mutual";
  /** Default: true. */
  allowDelete?: boolean;
  /** How long bearer tokens are said to last. Default: 300. */
  tokenSeconds?: number;
}

export interface TestRegistry extends AsyncDisposable {
  /** `127.0.0.1:PORT` */
  host: string;
  /** The same registry as containers reach it. */
  containerHost: string;
  username: string;
  password: string;
  /** The self-signed certificate, with `tls`. */
  caFile: string;
  keyFile: string;
  /** The contents of a Docker `config.json` that logs in under both names. */
  dockerConfig: string;
  /** Where the registry keeps its files. */
  dataDir: string;
  /** The scopes of each token issued so far. */
  tokenRequests: string[][];
  /** An outage: `start` brings it back on the same port with the same contents. */
  stop(): Promise<void>;
  start(): Promise<void>;
}

function makeCertificate(dir: string, addresses: string[]): { certificate: string; key: string } {
  const files = { certificate: join(dir, "cert.pem"), key: join(dir, "key.pem") };
  const names = `subjectAltName=DNS:localhost,DNS:registry.test,${addresses.map((ip) => `IP:${ip}`).join(",")}`;
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=bento-test";
  execFileSync("openssl", [...request.split(" "), "-addext", names, "-keyout", files.key, "-out", files.certificate], {
    env: { PATH: TOOL_PATH },
    stdio: "pipe",
  });
  return files;
}

/** The token service that distribution leaves to its operator: signs whatever a logged-in user asks for. */
function tokenService(
  files: { certificate: string; key: string },
  login: string,
  seconds: number,
  requests: string[][],
): Server {
  const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString("base64url");
  const x5c = [new X509Certificate(readFileSync(files.certificate)).raw.toString("base64")];
  return createServer(KEEP_IDLE_CONNECTIONS, (request, response) => {
    if (request.headers.authorization !== `Basic ${login}`) return void response.writeHead(401).end();
    const scopes = new URL(request.url ?? "", "http://token").searchParams.getAll("scope");
    requests.push(scopes);
    const access = scopes.map((scope) => {
      const [type, name, actions = ""] = scope.split(":");
      return { type, name, actions: actions.split(",") };
    });
    const now = Math.floor(Date.now() / 1000);
    const claims = { iss: "test", sub: "test", aud: "test", nbf: now - 5, iat: now, exp: now + seconds, access };
    const signed = `${encode({ typ: "JWT", alg: "ES256", x5c })}.${encode(claims)}`;
    const signature = sign("sha256", Buffer.from(signed), { key: readFileSync(files.key), dsaEncoding: "ieee-p1363" });
    response.end(JSON.stringify({ token: `${signed}.${signature.toString("base64url")}`, expires_in: seconds }));
  });
}

export async function startExtraRegistry(options: RegistryOptions, gateway: string | undefined): Promise<TestRegistry> {
  const dir = mkdtempSync(join(tmpdir(), "bento-registry-"));
  // A gateway means that we are inside the namespace, where every interface is ours.
  const listenOn = gateway ? "0.0.0.0" : "127.0.0.1";
  const reachAt = gateway ?? "127.0.0.1";
  const [username, password] = ["tester", randomBytes(12).toString("hex")];
  const login = Buffer.from(`${username}:${password}`).toString("base64");
  const files = makeCertificate(dir, ["127.0.0.1", reachAt]);
  const tokenRequests: string[][] = [];
  let tokens: Server | undefined;
  let auth: object | undefined;
  if (options.auth === "basic") {
    const path = join(dir, "htpasswd");
    execFileSync("htpasswd", ["-Bci", path, username], { env: { PATH: TOOL_PATH }, input: password, stdio: "pipe" });
    auth = { htpasswd: { realm: "test", path } };
  } else if (options.auth === "bearer") {
    const server = tokenService(files, login, options.tokenSeconds ?? 300, tokenRequests);
    await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
    const realm = `http://127.0.0.1:${(server.address() as AddressInfo).port}/token`;
    auth = { token: { realm, service: "test", issuer: "test", rootcertbundle: files.certificate } };
    tokens = server;
  }

  const port = await freePort();
  const [host, containerHost] = [`127.0.0.1:${port}`, `${reachAt}:${port}`];
  let daemon: Daemon | undefined;
  const registry: TestRegistry = {
    host,
    containerHost,
    username,
    password,
    caFile: files.certificate,
    keyFile: files.key,
    dockerConfig: JSON.stringify({ auths: { [host]: { auth: login }, [containerHost]: { auth: login } } }),
    dataDir: join(dir, "data"),
    tokenRequests,
    async start() {
      const tls = options.tls
        ? { ...files, clientcas: options.tls === "mutual" ? [files.certificate] : undefined }
        : undefined;
      const allowDelete = options.allowDelete ?? true;
      daemon ??= await startDistribution({ dir, address: `${listenOn}:${port}`, allowDelete, tls, auth });
    },
    async stop() {
      if (daemon) await stopDaemon(daemon);
      daemon = undefined;
    },
    async [Symbol.asyncDispose]() {
      await registry.stop();
      tokens?.close().closeAllConnections();
      rmSync(dir, { recursive: true, force: true });
    },
  };
  await registry.start();
  return registry;
}
