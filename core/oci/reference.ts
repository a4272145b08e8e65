import { posix, win32 } from "node:path";
import { BentoError } from "../errors.ts";
import { isDigest, isTag } from "./spec.ts";

interface Selector {
  tag?: string | undefined;
  digest?: string | undefined;
}

export interface RegistryReference extends Selector {
  kind: "registry";
  /** With its port, if it has one. */
  host: string;
  repository: string;
}

export interface DirectoryReference extends Selector {
  kind: "directory";
  /** The absolute path of an OCI layout. */
  path: string;
}

export type Reference = RegistryReference | DirectoryReference;

export const DOCKER_HUB = "docker.io";
const HUB_ALIASES = new Set([DOCKER_HUB, "index.docker.io", "registry-1.docker.io"]);
const HOST = /^(?:[a-z0-9_](?:[a-z0-9_.-]*[a-z0-9])?|\[[0-9a-f:]+\])(?::\d{1,5})?$/;
const REPOSITORY_PART = /^[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*$/;
const MAX_REPOSITORY_LENGTH = 255;
const FORMS = "Write HOST/REPOSITORY or file://DIRECTORY, optionally followed by :TAG or @sha256:DIGEST.";

/** Tags and digests have no slash, so a reference with one is remote. */
export function isRemoteReference(text: string): boolean {
  return text.includes("/");
}

export function canonicalHost(host: string): string {
  return HUB_ALIASES.has(host.toLowerCase()) ? DOCKER_HUB : host.toLowerCase();
}

function invalid(text: string, reason: string, hint = FORMS): BentoError {
  return new BentoError("USAGE", `${JSON.stringify(text)} is not a valid reference: ${reason}`, { hint });
}

/** Splits `:TAG` and `@DIGEST` from the last part of a path. */
function splitSelector(text: string, path: string): [string, Selector] {
  const start = Math.max(path.lastIndexOf("/"), path.lastIndexOf("\\")) + 1;
  const [, name = "", tag, digest] = /^(.*?)(?::([^:@]*))?(?:@(\w+:[^:@]*))?$/s.exec(path.slice(start)) ?? [];
  if (tag !== undefined && !isTag(tag)) throw invalid(text, `${JSON.stringify(tag)} cannot be a tag`);
  if (digest !== undefined && !isDigest(digest)) throw invalid(text, "a digest is sha256: and 64 hex digits");
  return [path.slice(0, start) + name, { tag, digest }];
}

function parseRegistry(text: string, rest: string): RegistryReference {
  if (/^[^/]*@/.test(rest)) {
    throw invalid(text.replace(/[^/]*@/, "***@"), "it holds a login", "Log in with `docker login HOST` instead.");
  }
  if (!rest.includes("/")) throw invalid(text, "it names no repository");
  const [path, selector] = splitSelector(text, rest);
  const [first = "", ...parts] = path.split("/");
  const host = canonicalHost(first);
  if (!HOST.test(host) || !URL.canParse(`https://${host}`)) {
    throw invalid(text, `${JSON.stringify(first)} is not a host name`);
  }
  // Docker would take this for Docker Hub, where a typing mistake could publish a private workspace.
  if (text === rest && !/[.:]/.test(host) && host !== "localhost") {
    throw invalid(text, "it names no registry", `Start it with the registry's host, as in ghcr.io/${text}.`);
  }
  if (host === DOCKER_HUB && parts.length === 1) parts.unshift("library");
  const repository = parts.join("/");
  if (repository.length > MAX_REPOSITORY_LENGTH) throw invalid(text, "its repository is longer than 255 characters");
  if (!parts.every((part) => REPOSITORY_PART.test(part))) {
    throw invalid(text, "a repository has lowercase letters and digits, joined by . _ - or /");
  }
  return { kind: "registry", host, repository, ...selector };
}

function parseDirectory(text: string, rest: string, base: string, platform: string): DirectoryReference {
  const [path, selector] = splitSelector(text, rest);
  if (path === "" || path.includes("\0")) throw invalid(text, "it names no directory");
  const absolute =
    platform === "win32" ? win32.resolve(base, path.replace(/^\/(?=[A-Za-z]:)/, "")) : posix.resolve(base, path);
  return { kind: "directory", path: absolute, ...selector };
}

/** Parses `[oci://]HOST/REPOSITORY` or `file://DIRECTORY`. A relative directory starts at `base`. */
export function parseReference(text: string, base = ".", platform: string = process.platform): Reference {
  if (text.length > 4096) throw invalid(`${text.slice(0, 40)}…`, "it is too long");
  const [, scheme, rest = text] = /^([A-Za-z][\w+.-]*):\/\/(.*)$/s.exec(text) ?? [];
  if (scheme === "file") return parseDirectory(text, rest, base, platform);
  if (scheme !== undefined && scheme !== "oci") {
    throw invalid(text.replace(/\/\/[^/]*@/, "//***@"), `the schemes are oci:// and file://, not ${scheme}://`);
  }
  if (/^[./~]/.test(text)) throw invalid(text, "it is a path", "For an OCI layout directory, write file://DIRECTORY.");
  return parseRegistry(text, rest);
}

/** Parses a repository to push to or pull from, which has no tag or digest. */
export function parseRemote(text: string, base?: string): Reference {
  const reference = parseReference(text, base);
  if (reference.tag === undefined && reference.digest === undefined) return reference;
  throw new BentoError("USAGE", `${text} names one checkpoint, but a repository is needed`, {
    hint: `Write ${repositoryName(reference)}.`,
  });
}

/** The reference without its tag and digest, in a form that parses back to it. */
export function repositoryName(reference: Reference): string {
  if (reference.kind === "directory") {
    // A trailing slash keeps a colon in the folder's name from being read as a tag.
    return `file://${reference.path}${/:[^/\\]*$/.test(reference.path) ? "/" : ""}`;
  }
  const scheme = /[.:]|^localhost$/.test(reference.host) ? "" : "oci://";
  return `${scheme}${reference.host}/${reference.repository}`;
}
