// With BENTO_TEST_ZOT, the tests' registries are zot in place of distribution. See docs/registries.md.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import type { DistributionOptions } from "./distribution.ts";
import { TOOL_PATH } from "./processes.ts";

export const zot = process.env.BENTO_TEST_ZOT;

/** The same settings as distribution gets, in zot's words. */
export function zotConfig({ dir, address, tls, auth }: DistributionOptions): object {
  const [host, port] = address.split(":");
  const { htpasswd, token } = auth ?? {};
  return {
    storage: { rootDirectory: join(dir, "data"), gc: false },
    http: {
      address: host,
      port,
      compat: ["docker2s2"],
      tls: tls && { cert: tls.certificate, key: tls.key, cacert: tls.clientcas?.[0] },
      auth: auth && {
        htpasswd: htpasswd && { path: htpasswd.path },
        bearer: token && { realm: token.realm, service: token.service, cert: token.rootcertbundle },
      },
    },
    log: { level: "info" },
  };
}

/** zot does not log when it is ready. */
export function isListening({ address, enter = [] }: DistributionOptions): boolean {
  const [program, ...args] = [...enter, "ss", "-Hltn", `sport = :${address.split(":")[1]}`];
  return execFileSync(program, args, { env: { PATH: TOOL_PATH } }).length > 0;
}
