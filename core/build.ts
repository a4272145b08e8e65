import { readFileSync } from "node:fs";
import { distFile } from "./self.ts";

declare const BENTO_BUILD: string | undefined;

/** Tells apart two builds of one version. The npm package and the binaries compiled from it have the same. */
export function buildId(): string {
  if (typeof BENTO_BUILD !== "undefined") return BENTO_BUILD;
  return JSON.parse(readFileSync(distFile("build.json"), "utf8")).id;
}
