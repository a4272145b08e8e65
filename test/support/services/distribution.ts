import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Daemon, startDaemon, waitUntilReady } from "./processes.ts";
import { isListening, zot, zotConfig } from "./zot.ts";

export interface DistributionOptions {
  dir: string;
  address: string;
  allowDelete: boolean;
  /** Sections of the registry's configuration file. */
  tls?: object;
  auth?: object;
  /** A command prefix that enters a network namespace. */
  enter?: string[];
}

/** Runs the real registry (distribution) with its files under `dir`. */
export async function startDistribution(options: DistributionOptions): Promise<Daemon> {
  const { dir, address, allowDelete, tls, auth, enter = [] } = options;
  mkdirSync(dir, { recursive: true });
  const config = join(dir, "config.json");
  writeFileSync(
    config,
    JSON.stringify(
      zot
        ? zotConfig(options)
        : {
            version: 0.1,
            log: { level: "info" },
            storage: { filesystem: { rootdirectory: join(dir, "data") }, delete: { enabled: allowDelete } },
            http: { addr: address, secret: "not-secret", tls },
            auth,
          },
    ),
  );
  const log = join(dir, "registry.log");
  const logged = statSync(log, { throwIfNoEntry: false })?.size ?? 0;
  const daemon = startDaemon([...enter, zot ?? "docker-registry", "serve", config], log);
  await waitUntilReady(daemon, () => (zot ? isListening(options) : readFileSync(log).includes("listening on", logged)));
  return daemon;
}
