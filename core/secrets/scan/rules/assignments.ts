import { type Detector, matchAt, type Scan } from "./detector.ts";
import type { FileKind } from "./file-kind.ts";
import { NAMED_FORMATS } from "./named.ts";
import { encodesPlaceholder, entropy, isAlphanumeric, looksGenerated } from "./plausibility.ts";

const MAX_NAME = 80;
const REST_OF_NAME = /[\w.-]{0,4000}/y;
const SECRET_WORDS = ["key", "token", "secret", "pass", "pwd", "auth", "cred"];

/** A quote, behind as many backslashes as three levels of JSON put there. */
const QUOTE = /\\{0,7}["'`]/.source;
const GAP = /(?:[ \t]|\\{1,4}t){0,40}/.source;
const TYPE_ANNOTATION = /(?::? ?&?(?:[sS]tring|str) )?/.source;
const QUOTED_VALUE = /[!#-&(-[\]-_a-~]{8,4000}/.source;
/** Holds no separator but one colon, so `key=key=key=…` costs a few steps for each name. */
const BARE_VALUE = /[\w+/.~%|!@#$^*-]{5,4000}(?:(?::|==?\.)[\w-]{8,100})?={0,2}/.source;
const OPERATOR = `${TYPE_ANNOTATION}(?::=|=>|[?+]?=|:|\\|\\||\\?\\?)`;

const ASSIGNED = new RegExp(
  `(?:${QUOTE})?[\\])]?${GAP}${OPERATOR}${GAP}(?:b?${QUOTE}(${QUOTED_VALUE})(?=[\\\\"'\`])|(${BARE_VALUE}))`,
  "y",
);
/** `set("API_KEY", "…")`, `<add key="Password" value="…"/>` and `<password>…</password>`. */
const PAIRED = new RegExp(`${QUOTE}(?:, ?| value=)${QUOTE}(${QUOTED_VALUE})(?=[\\\\"'\`])|>(${BARE_VALUE})(?=</)`, "y");
/** `name: API_KEY` above `value: …`, as in Kubernetes, and the same in JSON, as in an ECS task. */
const NAME_THEN_VALUE = new RegExp(
  `(?:${QUOTE})?,?(?:\\s|\\\\{1,4}[nr]){1,80}(?:${QUOTE})?[vV]alue(?:${QUOTE})? ?[:=] ?(?:${QUOTE}(${QUOTED_VALUE})(?=[\\\\"'\`])|(${BARE_VALUE}))`,
  "y",
);
/** `--token …` and `ENV API_KEY …`. */
const ARGUMENT = new RegExp(` (?:${QUOTE}(${QUOTED_VALUE})(?=[\\\\"'\`])|(${BARE_VALUE}))`, "y");
const TAKES_ARGUMENT = /^(?:--[a-z-]+|[A-Z]+_[A-Z_]+)$/;

const VARIANT = "(?:_(?:\\d+|v\\d|prod|production|live|dev|staging|value|base|base64|b64|old|new))*$";
const PASSWORD_NAME = new RegExp(`(?:password|passwd|passphrase|_pass|_pwd)${VARIANT}`);
const SECRET_NAME = new RegExp(`(?:secret|token|credentials?|_creds|_auth|_key|(?:api|access|secret)key)${VARIANT}`);
/** Names of keys and tokens that are identifiers, not credentials. */
const HARMLESS_NAME =
  /_(?:public|pub|publishable|site|cache|primary|foreign|partition|sort|row|object|idempotency|host|gpg|pgp|page|next|continuation|sync|cursor|csrf|xsrf|hashed|encrypted|socket|websocket|verifying|issue|project|query|storage|translation)_(?:[a-z]+_)?(?:key|token|password)/;
const DIGEST_NAME = /_(?:sha\d*|hash|commit|checksum|digest|integrity|rev|revision|version|ref|url|path|file)(?:_|$)/;
const REFERENCE = /^[$%@#<{[(~/.]|[$#]\{|\{\{|:\/\/|^arn:|^ENC\[|^sha\d+[-:]|^0x[\da-f]{40}$/i;

/** Values with the prefix of a public key: ours, age's, and the publishable keys of Stripe and others. */
const PUBLIC_VALUE = /^(?:bento-pk-|age1[a-z\d]{58}|pk_(?:live|test)_)/;
/** What `startproject` and `get_random_secret_key` make. */
const DJANGO_KEY = /^(?:django-insecure-.{32,64}|(?=.*[!@#$%^&*()])[a-z\d!@#$%^&*(_=+)-]{50})$/;
const CONSTANT = /^(?:\w{1,20}\.)?[A-Z][A-Z\d]{0,20}(?:_[A-Z\d]{1,20}){2,12}$/;

function isNameCharacter(code: number): boolean {
  return isAlphanumeric(code) || code === 95 || code === 45 || code === 46;
}

/** `myAPIKey`, `MY_API_KEY` and `my.api-key` all become `_my_api_key`. */
function normalise(name: string): string {
  const words = name.replace(/([a-z\d])(?=[A-Z])|([A-Z])(?=[A-Z][a-z])/g, "$1$2_").replace(/(?<=[a-z])\d+$/i, "_$&");
  return `_${words.replace(/[.-]/g, "_").toLowerCase()}`;
}

function vendorRule(name: string, words: string, value: string): string | undefined {
  const lowered = name.toLowerCase();
  const fitting = NAMED_FORMATS.filter(
    ({ vendors, shape }) => vendors.some((vendor) => lowered.includes(vendor)) && shape.test(value),
  );
  if (fitting.length === 0 || DIGEST_NAME.test(words) || !looksGenerated(value)) return undefined;
  // A vendor's key and secret can have one shape.
  return (fitting.find(({ id }) => id.includes("secret") === words.includes("secret")) ?? fitting[0])?.id;
}

function isPassword(value: string): boolean {
  const isMixed = /\d/.test(value) && /[a-z]/i.test(value);
  return isMixed && value.length >= 10 && !/passw|secret|test|[()[\]]{2}/i.test(value) && looksGenerated(value, 0.45);
}

function isGenericSecret(words: string, value: string): boolean {
  if (value.length < 16 || !/^[\w+/.~%|:=-]+$/.test(value) || CONSTANT.test(value)) return false;
  const hasBothCases = /[a-z]/.test(value) && /[A-Z]/.test(value);
  if (!/[a-z]/i.test(value) || !(/\d/.test(value) || (hasBothCases && value.length >= 20))) return false;
  // A bare `key` holds record ids and test vectors far more often than credentials.
  if (/^_key(?:_\d+)?$/.test(words) && !(hasBothCases && /^[\w-]{24,}$/.test(value))) return false;
  // Identifiers have separators. Without one, a value may read a little more like language by chance.
  const maxWordiness = /^[a-z\d]+$/i.test(value) && /\d\D/.test(value) ? 0.48 : 0.36;
  return looksGenerated(value, maxWordiness) && entropy(value) >= 3 && !encodesPlaceholder(value);
}

function genericRule(words: string, value: string, kind: FileKind): string | undefined {
  if (HARMLESS_NAME.test(words) || PUBLIC_VALUE.test(value)) return undefined;
  if (words.endsWith("_secret_key") && DJANGO_KEY.test(value) && entropy(value) >= 4) return "django-secret-key";
  // Base64 can start with a slash, and is otherwise nothing like a path.
  if (REFERENCE.test(value) && !/^\/[a-zA-Z\d+/]{31,}=*$/.test(value)) return undefined;
  if (PASSWORD_NAME.test(words) && (isPassword(value) || isGenericSecret(words, value))) {
    if (kind === "terraform") return "hashicorp-tf-password";
    return kind === "nuget-config" ? "nuget-config-password" : "generic-api-key";
  }
  if (words === "_secret_key" && kind === "php" && /^sk_.{29}$/.test(value) && looksGenerated(value)) {
    return "freemius-secret-key";
  }
  return SECRET_NAME.test(words) && isGenericSecret(words, value) ? "generic-api-key" : undefined;
}

function inspectName({ text, kind, report }: Scan, at: number): number {
  matchAt(REST_OF_NAME, text, at);
  const nameEnd = REST_OF_NAME.lastIndex;
  if (nameEnd - at > MAX_NAME) return nameEnd;
  let match =
    matchAt(ASSIGNED, text, nameEnd) ?? matchAt(PAIRED, text, nameEnd) ?? matchAt(NAME_THEN_VALUE, text, nameEnd);
  if (!match && text[nameEnd] !== " ") return nameEnd;

  let nameStart = at;
  while (at - nameStart < MAX_NAME && isNameCharacter(text.charCodeAt(nameStart - 1))) nameStart--;
  // The letter of an escape such as `\n` is not part of the name.
  if (nameStart < at && text[nameStart - 1] === "\\") nameStart++;
  const name = text.slice(nameStart, nameEnd);
  if (!match && TAKES_ARGUMENT.test(name)) match = matchAt(ARGUMENT, text, nameEnd);
  const value = match?.[1] ?? match?.[2];
  if (!match || value === undefined || value.length < 10) return nameEnd;

  const end = nameEnd + match[0].length;
  const isCode = match[2] !== undefined && (text[end] === "(" || text[end] === "[");
  if (isCode || kind === "lockfile" || !looksGenerated(value)) return nameEnd;
  const words = normalise(name);
  const ruleId = vendorRule(name, words, value) ?? genericRule(words, value, kind);
  if (ruleId) report(ruleId, end - value.length, end);
  return nameEnd;
}

/** Finds secrets by the name that they are assigned to, such as `HEROKU_API_KEY=…` or `"password": "…"`. */
export function assignmentDetector(): Detector {
  const vendors = new Set(NAMED_FORMATS.flatMap((format) => format.vendors));
  return { anchors: [...SECRET_WORDS, ...vendors], inspect: inspectName };
}
