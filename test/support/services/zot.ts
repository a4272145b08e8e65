// With BENTO_TEST_ZOT, the tests' registries are zot in place of distribution. See docs/registries.md.
import { join } from "node:path";
import type { DistributionOptions } from "./distribution.ts";

export const zot = process.env.BENTO_TEST_ZOT;

/** The same settings as distribution gets, in zot's words. */
export function zotConfig({ dir, address, tls, auth }: DistributionOptions): object {
  const [host, port] = address.split(":");
  const { htpasswd, token } = auth ?? {};
  return {
    storage: { rootDirectory: join(dir, "data"), gc: false, dedupe: false },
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
