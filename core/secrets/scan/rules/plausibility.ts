/** For each letter, those that commonly follow it in English words and identifiers. */
const COMMON_PAIRS =
  "a:bcdgilmnprstuvy b:aeilouy c:aehiklortu d:aeiou e:acdefglmnpqrstvwxy f:aefiloru g:aeghinru h:aeiot " +
  "i:abcdefglmnoprstvz j:eos k:ei l:adeilostuy m:abeimopu n:acdefginopstuv o:abcdfgiklmnoprstuvw p:aehiloprstu " +
  "q:u r:acdegimnorstuvy s:acehiopstuwy t:aehioprstuy u:abceilmnprst v:aeio w:aehior x:pt y:nps z:e";

const isCommonPair = new Uint8Array(128 * 128);
for (const group of COMMON_PAIRS.split(" ")) {
  const lower = group.charCodeAt(0);
  const upper = lower - 32;
  for (const follower of Buffer.from(group.slice(2))) {
    isCommonPair[lower * 128 + follower] = 1;
    isCommonPair[upper * 128 + follower] = 1;
    isCommonPair[upper * 128 + follower - 32] = 1;
  }
}

/** The last one is the claim `{"sub":"1234567890"`, from the sample token in every JWT tutorial. */
const PLACEHOLDER =
  /example|sample|placeholder|changeme|dummy|redacted|scrubbed|xxxxxx|\*\*\*|\.\.\.|1234567|abcdefg|deadbeef|eyJzdWIiOiIxMjM0NTY3ODkw/i;

export function isAlphanumeric(code: number): boolean {
  return (code >= 48 && code <= 57) || ((code | 32) >= 97 && (code | 32) <= 122);
}

/** Shannon entropy in bits per character, as gitleaks computes it. */
export function entropy(value: string): number {
  const counts = new Map<string, number>();
  for (const character of value) counts.set(character, (counts.get(character) ?? 0) + 1);
  let bits = 0;
  for (const count of counts.values()) bits -= (count / value.length) * Math.log2(count / value.length);
  return bits;
}

/**
 * The share of neighbouring characters that read like language: about 0.15 in a random token, 0.7 in an identifier.
 * Entropy cannot tell those apart, since `getUserAccessToken` repeats as few letters as a token does.
 */
function wordiness(value: string): number {
  let pairs = 0;
  let common = 0;
  for (let i = 1; i < value.length; i++) {
    const first = value.charCodeAt(i - 1);
    const second = value.charCodeAt(i);
    if (!isAlphanumeric(first) || !isAlphanumeric(second)) continue;
    pairs++;
    common += isCommonPair[first * 128 + second] ?? 0;
  }
  return pairs === 0 ? 1 : common / pairs;
}

/** False for what people write where a token would go: words, counting, repeated characters and our own filler. */
export function looksGenerated(value: string, maxWordiness = 0.55): boolean {
  return wordiness(value) < maxWordiness && !PLACEHOLDER.test(value) && entropy(value) > 2;
}

/** Whether this is the base64 of something like `username:password`. */
export function encodesPlaceholder(value: string): boolean {
  if (value.length > 64) return false;
  const decoded = Buffer.from(value, "base64").toString("latin1");
  return /^[\w: -]*(?:password|secret)[\w: -]{0,4}$/i.test(decoded) || PLACEHOLDER.test(decoded.replace(/[.*]/g, ""));
}
