// Which ports a target publishes. They are kept in a label, so they carry over a provider that cannot publish them.
import type { Operation } from "../../core/operation.ts";
import type { Port, Sandbox } from "../../providers/provider.ts";
import type { Side } from "../side.ts";

const PORTS_LABEL = "dev.bento.ports";
/** Kubernetes' limit for a label's value. */
const MAX_LABEL_LENGTH = 63;

export interface WantedPort extends Port {
  /** The source has `hostPort` until the migration ends. */
  readonly isTaken?: boolean;
}

/** The ports given, else the source's. One that came by the label is published on loopback. */
export function inheritPorts(
  given: readonly Port[] | undefined,
  { info }: Sandbox,
  sameProvider: boolean,
): WantedPort[] {
  const held = info.ports ?? [];
  const labelled = [...(info.labels[PORTS_LABEL] ?? "").matchAll(/(\d{1,5})-(\d{1,5})/g)].map(([, outer, inner]) => {
    const host = held.find(({ port }) => port === Number(inner))?.host;
    return { ...(host && { host }), hostPort: Number(outer), port: Number(inner) };
  });
  return (given ?? (labelled.length > 0 ? labelled : held)).map((wanted) => ({
    ...wanted,
    isTaken: sameProvider && info.state === "running" && held.some(({ hostPort }) => hostPort === wanted.hostPort),
  }));
}

/** What a new sandbox's spec says about its ports. */
export function portsSpec(wanted: readonly WantedPort[] = []): { ports: Port[]; labels: Record<string, string> } {
  const pairs = wanted.map(({ hostPort = 0, port }) => `${hostPort}-${port}`);
  while (pairs.join(".").length > MAX_LABEL_LENGTH) pairs.pop();
  return {
    ports: wanted.map(({ isTaken, ...port }) => (isTaken ? { ...port, hostPort: 0 } : port)),
    labels: pairs.length > 0 ? { [PORTS_LABEL]: pairs.join(".") } : {},
  };
}

/** Says where each port is reached, or why it is not. */
export function notePorts(
  side: Side,
  sandbox: Sandbox,
  wanted: readonly WantedPort[] = [],
  { onNote }: Operation,
): void {
  for (const { hostPort, port, isTaken } of wanted) {
    const address = sandbox.publishedAt?.(port);
    const forward = `bento sandbox forward ${side.label} ${hostPort && hostPort !== port ? `${hostPort}:` : ""}${port}`;
    if (address) {
      const why = isTaken ? `, because the source still has ${hostPort}` : "";
      onNote?.(`Port ${port} is published at ${address}${why}. For a server on localhost only, use \`${forward}\``);
    } else {
      const why = sandbox.publishedAt ? "was created without it" : "has a provider that publishes none";
      onNote?.(`Port ${port} is not published: ${side.label} ${why}. Reach it with \`${forward}\``);
    }
  }
}
