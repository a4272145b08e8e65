import { execFileSync } from "node:child_process";
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { fillDebian, importImage } from "../services/images.ts";
import { findTool, TOOL_PATH } from "../services/processes.ts";
import { services } from "../services.ts";

function make(name: string, fill: (root: string) => void): string {
  const lock = join(dirname(services.dockerSocket), "images.lock");
  return importImage(name, fill, { PATH: TOOL_PATH, DOCKER_HOST: services.env.DOCKER_HOST }, lock);
}

/** Debian with some more of this machine's programs, and their libraries. */
function fillWith(root: string, programs: string[]): void {
  fillDebian(root);
  for (const name of programs) {
    const program = findTool(name) ?? name;
    copyFileSync(program, join(root, "usr/bin", name));
    copyIn(root, librariesOf(program));
  }
}

function librariesOf(file: string): string[] {
  return execFileSync("ldd", [file], { encoding: "utf8" }).match(/\/\S+(?= \(0x)/g) ?? [];
}

function copyIn(root: string, files: string[]): void {
  for (const file of files.filter((path) => !existsSync(join(root, path)))) {
    mkdirSync(dirname(join(root, file)), { recursive: true });
    copyFileSync(file, join(root, file));
  }
}

/** Every E2B template ends with this. */
function allowSudo(root: string, user: string): void {
  const policy = "/usr/libexec/sudo/sudoers.so";
  const pam = librariesOf(policy).find((path) => path.includes("libpam"));
  copyIn(root, [policy, ...librariesOf(policy), join(dirname(pam), "security/pam_permit.so")]);
  chmodSync(join(root, "usr/bin/sudo"), 0o4755);
  mkdirSync(join(root, "etc/pam.d"));
  const rules = ["auth", "account", "session"].map((kind) => `${kind} required pam_permit.so\n`);
  writeFileSync(join(root, "etc/pam.d/sudo"), rules.join(""));
  writeFileSync(join(root, "etc/sudoers"), `Defaults !fqdn\n${user} ALL=(ALL:ALL) NOPASSWD: ALL\n`, { mode: 0o440 });
}

/** Like E2B's `base` template: Debian, the user `user`, and no engine. Its profile talks, as some do. */
export function e2bTemplateImage(): string {
  return make("bento-test/e2b-base:latest", (root) => {
    fillWith(root, ["setsid", "ionice", "sudo"]);
    allowSudo(root, "user");
    copyFileSync(findTool("busybox"), join(root, "usr/bin/busybox"));
    for (const file of ["etc/passwd", "etc/group"]) {
      writeFileSync(join(root, file), readFileSync(join(root, file), "utf8").replaceAll("agent", "user"));
    }
    execFileSync("mv", [join(root, "home/agent"), join(root, "home/user")]);
    appendFileSync(join(root, "etc/profile"), "echo Welcome; echo 'profile: a warning' >&2\n");
    // The stand-in serves envd's API from outside. Inside, a process of that name only keeps the sandbox up.
    symlinkSync("sleep", join(root, "usr/bin/envd"));
  });
}

/** Like the default image for Fly: Debian with curl, and no engine. */
export function flyImage(): string {
  return make("bento-test/fly-base:latest", (root) => fillWith(root, ["setsid", "curl"]));
}
