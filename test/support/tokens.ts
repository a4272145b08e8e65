import { randomInt } from "node:crypto";
import { NAMED_FORMATS } from "../../core/secrets/scan/rules/named.ts";
import { PREFIXED_FORMATS } from "../../core/secrets/scan/rules/prefixed.ts";

/** A repeatable source of whole numbers below a limit (mulberry32). */
export function seeded(seed) {
  let state = seed;
  return (limit) => {
    state = (state + 0x6d2b79f5) | 0;
    let t = Math.imul(state ^ (state >>> 15), 1 | state);
    t = (t + Math.imul(t ^ (t >>> 7), 61 | t)) ^ t;
    return ((t ^ (t >>> 14)) >>> 0) % limit;
  };
}

const PRINTABLE = Array.from({ length: 95 }, (_, i) => String.fromCharCode(32 + i));
const MAX_EXTRA_REPEATS = 40;

/**
 * Random text that matches a regular expression, in JavaScript's syntax or Go's. Flags and assertions are ignored.
 * Returns the text, then what each capture group got.
 */
export function sampleGroups(source, random = randomInt) {
  let rest = source.replaceAll("[:alnum:]", "a-zA-Z0-9").replace(/\(\?-?[is]\)/g, "");
  const groups = [];
  let groupCount = 0;
  const take = (pattern) => {
    const match = pattern.exec(rest);
    if (match) rest = rest.slice(match[0].length);
    return match;
  };

  function atom() {
    const opening = take(/^\((?:\?(?:-?[is]*:|<?[=!]|P?<\w+>))?/)?.[0];
    if (opening) {
      const number = opening === "(" ? groupCount++ : undefined;
      const inner = alternatives();
      take(/^\)/);
      if (/[=!]/.test(opening)) return () => "";
      return number === undefined ? inner : () => (groups[number] = inner());
    }
    if (take(/^(?:\\[bz]|[$^])/)) return () => "";
    const [single] = take(/^(?:\[(?:\\.|[^\]])*\]|\\x..|\\.|.)/s);
    // A bare dot in a token's pattern is nearly always meant literally.
    const choices = single === "." ? ["."] : PRINTABLE.filter((character) => new RegExp(single).test(character));
    return () => choices[random(choices.length || 1)] ?? "\n";
  }

  function repeated() {
    const one = atom();
    const count = take(/^(?:\{(\d+)(,?)(\d*)\}|([?*+]))\??/);
    if (!count) return one;
    const [min, max] = { "?": [0, 1], "*": [0, 24], "+": [10, 24] }[count[4]] ?? [
      Number(count[1]),
      count[2] ? Number(count[3] || Infinity) : Number(count[1]),
    ];
    return () => Array.from({ length: min + random(Math.min(max - min, MAX_EXTRA_REPEATS) + 1) }, one).join("");
  }

  function alternatives() {
    const branches = [[]];
    while (rest !== "" && rest[0] !== ")") {
      if (take(/^\|/)) branches.push([]);
      else branches.at(-1).push(repeated());
    }
    return () => branches[random(branches.length)].map((part) => part()).join("");
  }

  const whole = alternatives()();
  return [whole, ...groups];
}

export const sample = (source, random?) => sampleGroups(source, random)[0];

/** A fresh GitHub token, for tests that need any secret. */
export const githubToken = (random?) => sample("ghp_[a-zA-Z0-9]{36}", random);

/** The variable that people would keep a rule's token in, such as HEROKU_API_KEY. */
export const variableFor = (ruleId) => ruleId.toUpperCase().replaceAll("-", "_").replace(/^\d/, "_$&");

/** One token of every format in our tables. `name` is set where the token has no mark of its own. */
export function everyToken(random) {
  const prefixed = PREFIXED_FORMATS.map(({ id, prefixes, body, lead }) => ({
    id,
    value: sample(lead?.source ?? "", random) + prefixes[random(prefixes.length)] + sample(body.source, random),
  }));
  const named = NAMED_FORMATS.map(({ id, vendors, shape }) => {
    const name = variableFor(id);
    const hasVendor = vendors.some((vendor) => name.toLowerCase().includes(vendor));
    return {
      id,
      name: hasVendor ? name : `${vendors[0].toUpperCase()}_TOKEN`,
      // Base64 has its padding at the end only.
      value: sample(shape.source.replaceAll("=-]", "-]"), random),
    };
  });
  return [...prefixed, ...named];
}

const transcript = (text) => JSON.stringify({ type: "tool_result", content: text });

/** The places where a token turns up, by file name. */
export const contexts = {
  "shell.sh": (name, value) => `export ${name}=${value}\n`,
  "config.yaml": (name, value) => `service:\n  ${name.toLowerCase()}: "${value}"\n`,
  "settings.json": (name, value) => `${JSON.stringify({ [name]: value, retries: 3 }, null, 2)}\n`,
  "client.py": (name, value) => `${name.toLowerCase()} = '${value}'\n`,
  "transcript.jsonl": (name, value) => `${transcript(`$ cat vars\nDEBUG=1\n${name}="${value}"\nPORT=80`)}\n`,
  "nested.jsonl": (name, value) => `${transcript(JSON.stringify({ output: JSON.stringify({ [name]: value }) }))}\n`,
};
