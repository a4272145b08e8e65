import { isMasked } from "../mask.ts";
import { type Detector, matchAt, type Scan } from "./detector.ts";
import { encodesPlaceholder, entropy, looksGenerated } from "./plausibility.ts";

/** No finding is longer, context included, so windows that overlap by this much miss nothing. */
export const MAX_SECRET_SPAN = 32 * 1024;

const KEY_HEADER = /-----BEGIN[ A-Z0-9]{0,40} PRIVATE KEY(?: BLOCK)?-----/y;
const KEY_FOOTER = /-----END[ A-Z0-9]{0,40} PRIVATE KEY(?: BLOCK)?-----/y;
/** What lies between two lines of a key in a file, a JSON string, a source literal, a diff or a numbered listing. */
const KEY_GAP =
  /(?:\\{1,8}(?:[nrt"]|u2192)|\xe2\x86\x92|\d{1,6}(?=[\t\xe2]|\\{1,8}[tu])|[\s"',#>*]|\+(?=[\s\\-])|-(?!----)){0,80}/y;
const KEY_ATTRIBUTE = /\+?(?:Proc-Type|DEK-Info|Version|Comment): [^\n\\"]{0,200}/y;
const KEY_LINE = /(?:[a-zA-Z0-9+/=]|\\\/){1,16000}/y;
const FULL_LINE = 40;

/** Follows a key line by line, so that one cut short by `head` is found too, and nothing after it is taken. */
function inspectPrivateKey({ text, report }: Scan, at: number): number {
  const header = matchAt(KEY_HEADER, text, at)?.[0];
  if (!header) return at;
  let position = at + header.length;
  let end = position;
  let hasKeyMaterial = false;
  for (let shortLines = 0; shortLines <= 3 && position - at < MAX_SECRET_SPAN; ) {
    position += matchAt(KEY_GAP, text, position)?.[0].length ?? 0;
    const footer = matchAt(KEY_FOOTER, text, position)?.[0];
    if (footer) {
      end = position + footer.length;
      break;
    }
    const attribute = matchAt(KEY_ATTRIBUTE, text, position)?.[0];
    const line = attribute ?? matchAt(KEY_LINE, text, position)?.[0];
    if (!line) break;
    position += line.length;
    if (attribute) continue;
    if (line.length < FULL_LINE) shortLines++;
    else {
      shortLines = 0;
      end = position;
      hasKeyMaterial ||= entropy(line) > 3.5;
    }
  }
  if (hasKeyMaterial) report("private-key", at, Math.min(end, at + MAX_SECRET_SPAN));
  return Math.max(end, position);
}

const USER_INFO = /:\/\/([\w.~%+-]{0,256})(?::([\w.~%+=!$&*^-]{1,2000}))?@([\w.-]{1,100})/y;
const UNREAL_HOST = /^(?:localhost|127\.|0\.0\.0\.0|[\w-]+$)|(?:^|\.)(?:example|test|invalid|foo|host|domain)(?:\.|$)/i;
const UNREAL_PASSWORD = /^[$%*]|pass|pwd|secret|token|scrubbed|xxxx|1234/i;

/** A generated password always counts. One that a person chose counts only for a real host. */
function isLoginPassword(password: string, isRealHost: boolean): boolean {
  if (password.length >= 16 && looksGenerated(password, 0.36) && !password.startsWith("$")) return true;
  const isMixed = password.length >= 8 && /\d/.test(password) && /[a-z]/i.test(password);
  return isRealHost && isMixed && !UNREAL_PASSWORD.test(password) && looksGenerated(password, 1);
}

function inspectUrl({ text, kind, report }: Scan, at: number): number {
  const match = matchAt(USER_INFO, text, at);
  if (!match) return at;
  const [, user = "", password, host = ""] = match;
  const userEnd = at + "://".length + user.length;
  const isGitConfig = kind === "git-config";
  if (password && host.endsWith(".contribsys.com") && looksGenerated(user + password)) {
    report("sidekiq-sensitive-url", userEnd - user.length, userEnd + 1 + password.length);
  } else if (password && isLoginPassword(password, isGitConfig || !UNREAL_HOST.test(host))) {
    report("url-password", userEnd + 1, userEnd + 1 + password.length);
  } else if (
    password &&
    isGitConfig &&
    password !== "x-oauth-basic" &&
    !password.startsWith("$") &&
    !isMasked(password)
  ) {
    // A password in a git remote's URL is real, however weak it looks.
    report("url-password", userEnd + 1, userEnd + 1 + password.length);
  } else if (isGitConfig && user.length >= 20 && looksGenerated(user, 0.36)) {
    report("url-password", userEnd - user.length, userEnd);
  }
  return userEnd;
}

const AUTHORIZATION =
  /authorization(?:\\{0,7}["'])?\]? ?[:=,] ?(?:\\{0,7}["'`])?(?:(basic|bearer|token|api-?key) )?([\w~.+/-]{12,4000}={0,2})/iy;
const CURL_LOOKBACK = 400;

function followsCurl(text: string, at: number): boolean {
  return text.slice(Math.max(0, at - CURL_LOOKBACK), at).includes("curl ");
}

function inspectAuthorization({ text, report }: Scan, at: number): number {
  const match = matchAt(AUTHORIZATION, text, at);
  if (!match) return at;
  const [whole, scheme = "", value = ""] = match;
  const end = at + whole.length;
  const login = scheme.toLowerCase() === "basic" ? Buffer.from(value, "base64").toString("latin1") : "";
  const isSecret = login.includes(":")
    ? isLoginPassword(login.slice(login.indexOf(":") + 1), true)
    : value.length >= 16 && looksGenerated(value, 0.36);
  if (isSecret) report(followsCurl(text, at) ? "curl-auth-header" : "http-auth-header", end - value.length, end);
  return end;
}

const CURL_USER = / (?:-u|--user)[ =](?:\\{0,7}["'])?[\w.@+-]{0,100}:([\w.~%+=!$&*^@/-]{8,500})/y;

function inspectCurlUser({ text, report }: Scan, at: number): number {
  const match = matchAt(CURL_USER, text, at);
  const password = match?.[1];
  if (!match || !password) return at;
  const end = at + match[0].length;
  if (followsCurl(text, at + 1) && isLoginPassword(password, true))
    report("curl-auth-user", end - password.length, end);
  return end;
}

const SECRET_KIND = /kind: ["']?Secret["']?\r?(?:\n|$)/y;
const SECRET_DATA = /^(?:data|stringData):\r?\n((?:[ \t][^\n]*\n?|\r?\n)*)/gm;
const SECRET_ENTRY = /^([ \t]+[\w.-]+: +(?:[|>][-+]?\r?\n[ \t]+)?["']?)([a-zA-Z0-9+/]{10,}={0,2})["']?\r?$/gm;
const MANIFEST_REACH = MAX_SECRET_SPAN / 2;

function inspectKubernetesSecret({ text, kind, report }: Scan, at: number): number {
  if ((kind !== "yaml" && kind !== "lockfile") || (at > 0 && text[at - 1] !== "\n") || !matchAt(SECRET_KIND, text, at))
    return at;
  const before = text.slice(Math.max(0, at - MANIFEST_REACH), at);
  const start = at - before.length + Math.max(0, before.lastIndexOf("\n---"));
  const after = text.slice(at, at + MANIFEST_REACH);
  const separator = after.indexOf("\n---");
  const end = at + (separator < 0 ? after.length : separator);
  for (const section of text.slice(start, end).matchAll(SECRET_DATA)) {
    const entries = section[1] ?? "";
    const entriesStart = start + section.index + section[0].length - entries.length;
    for (const { index, 1: name = "", 2: value = "" } of entries.matchAll(SECRET_ENTRY)) {
      const valueStart = entriesStart + index + name.length;
      if (looksGenerated(value) && !encodesPlaceholder(value))
        report("kubernetes-secret-yaml", valueStart, valueStart + value.length);
    }
  }
  return end;
}

/** Secrets that are recognised by the syntax around them. */
export const STRUCTURE_DETECTORS: Detector[] = [
  { anchors: ["-----BEGIN"], inspect: inspectPrivateKey },
  { anchors: ["://"], inspect: inspectUrl },
  { anchors: ["authorization"], inspect: inspectAuthorization },
  { anchors: [" -u", " --user"], inspect: inspectCurlUser },
  { anchors: ["kind: "], inspect: inspectKubernetesSecret },
];
