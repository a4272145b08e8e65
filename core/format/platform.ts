import { existsSync } from "node:fs";
import type { Label } from "./label.ts";

const OCI_NAMES: Record<string, string> = { win32: "windows", x64: "amd64", ia32: "386", ppc64: "ppc64le" };

/** This machine, as a checkpoint records it. */
export function currentEnvironment(): NonNullable<Label["environment"]> {
  const { platform, arch } = process;
  return { os: OCI_NAMES[platform] ?? platform, arch: OCI_NAMES[arch] ?? arch, libc: systemLibc() };
}

/** The C library that the workspace's tools use. Our own says nothing, since the binary can bring one along. */
function systemLibc(): string | undefined {
  if (process.platform !== "linux") return undefined;
  const machine = process.arch === "arm64" ? "aarch64" : "x86_64";
  if (["/lib64/ld-linux-x86-64.so.2", "/lib/ld-linux-aarch64.so.1"].some(existsSync)) {
    return existsSync("/etc/alpine-release") ? "musl" : "glibc";
  }
  return existsSync(`/lib/ld-musl-${machine}.so.1`) ? "musl" : undefined;
}
