// npm run release [PLATFORM…]: builds the npm package, a binary for each platform, and their checksums, in release/.
import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { compileBinary, type Platform, platformName } from "../controller/engine/linux.ts";
import { version } from "../core/version.ts";

const PLATFORMS: Platform[] = ["x64", "arm64"].flatMap((architecture) => [
  { os: "linux", architecture },
  { os: "linux", architecture, musl: true },
  { os: "darwin", architecture },
  { os: "win32", architecture },
]);

const known = PLATFORMS.map(platformName);
const wanted = process.argv.length > 2 ? process.argv.slice(2) : known;
const unknown = wanted.filter((name) => !known.includes(name));
if (unknown.length > 0) {
  console.error(`Unknown platform ${unknown.join(", ")}. Choose from: ${known.join(", ")}`);
  process.exit(2);
}

const dir = resolve("release");
rmSync(dir, { recursive: true, force: true });
mkdirSync(dir);
execSync("npm pack --silent --pack-destination release", { stdio: ["ignore", "ignore", "inherit"] });
for (const platform of PLATFORMS.filter((one) => wanted.includes(platformName(one)))) {
  const file = `bento-${version}-${platformName(platform)}${platform.os === "win32" ? ".exe" : ""}`;
  console.error(`Building ${file}`);
  await compileBinary(platform, join(dir, file), join(dir, "work"), {});
}

const sumOf = (file: string) =>
  createHash("sha256")
    .update(readFileSync(join(dir, file)))
    .digest("hex");
const sums = readdirSync(dir)
  .sort()
  .map((file) => `${sumOf(file)}  ${file}\n`)
  .join("");
writeFileSync(join(dir, "SHA256SUMS"), sums);
process.stdout.write(sums);
