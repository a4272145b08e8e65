import type Docker from "dockerode";
import type { Port } from "../provider.ts";

type Bindings = Record<string, { HostIp?: string; HostPort?: string }[] | null>;

export function publishing(ports: readonly Port[] = []): {
  ExposedPorts: Record<string, object>;
  PortBindings: Bindings;
} {
  const [ExposedPorts, PortBindings]: [Record<string, object>, Bindings] = [{}, {}];
  for (const { host = "127.0.0.1", hostPort, port } of ports) {
    const key = `${port}/tcp`;
    ExposedPorts[key] = {};
    PortBindings[key] = [...(PortBindings[key] ?? []), { HostIp: host, HostPort: hostPort ? String(hostPort) : "" }];
  }
  return { ExposedPorts, PortBindings };
}

/** A running container's ports as they are bound, and a stopped one's as they were asked for. */
export function portsOf({ State, NetworkSettings, HostConfig }: Docker.ContainerInspectInfo): Required<Port>[] {
  const bindings: Bindings = (State.Running ? NetworkSettings.Ports : HostConfig.PortBindings) ?? {};
  return Object.entries(bindings).flatMap(([key, bound]) => {
    const [first] = bound ?? [];
    if (!first || !key.endsWith("/tcp")) return [];
    return [{ host: first.HostIp || "0.0.0.0", hostPort: Number(first.HostPort ?? 0), port: Number.parseInt(key, 10) }];
  });
}
