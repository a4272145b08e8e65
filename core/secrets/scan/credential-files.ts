/** The first line of what `bento env export` writes. It marks the file under any name, and in any copy. */
export const EXPORT_MARKER = "# Written by `bento env export`. Keep this line: it tells bento to seal the file.";

const CREDENTIAL_NAME = new RegExp(
  [
    /\.env(?:[._ -].+)?|.+\.env|\.dev\.vars(?:\..+)?/,
    /id_(?:rsa|dsa|ecdsa|ed25519)(?:_sk)?/,
    /.+\.(?:p12|pfx|jks|keystore|ppk|kdbx)/,
    /[._]netrc|\.git-credentials|\.pgpass|\.pypirc|\.vault-token|\.htpasswd|master\.key|\.?kubeconfig/,
  ]
    .map(({ source }) => `^(?:${source})$`)
    .join("|"),
  "i",
);
const CREDENTIAL_PATH =
  /(?:^|\/)(?:\.aws\/credentials|\.kube\/config|\.docker\/config\.json|\.cargo\/credentials(?:\.toml)?)$/;
/** Templates such as `.env.example` and source such as `.env.d.ts`, which are scanned like any other file. */
const SHARED_NAME =
  /(?:^|[._-])(?:example|sample|template|tmpl|tpl|dist|defaults|schema)(?:[._-]|$)|\.(?:[cm]?[jt]s|md)$/i;

/** What editors and people add to the name of a copy. */
const COPY_MARKS = /^#|#$|~$|\.(?:bak|backup|old|orig|save|sw[op])$| copy(?: \d+)?$| \(\d+\)$/gi;
/** A branch can have any name. */
const GIT_REF = /\.git\/(?:.+\/)?refs\//;

/** Whether a file's name says that all of it is secret. */
export function isCredentialFile(path: string): boolean {
  const name = path.slice(path.lastIndexOf("/") + 1).replace(COPY_MARKS, "");
  if (CREDENTIAL_NAME.test(name)) return !SHARED_NAME.test(name) && !GIT_REF.test(path);
  return CREDENTIAL_PATH.test(path);
}

const HEAD_BYTES = 512;
const KEY_FILE =
  /^\s*(?:-----BEGIN[ A-Z0-9]* PRIVATE KEY(?: BLOCK)?-----\r?\n|-----BEGIN EC PARAMETERS-----|(?:# (?:created|public key): .*\r?\n){0,2}AGE-SECRET-KEY-1|bento-sk-[\w-]{43}\s*$)/;

/** Whether a file that starts with these bytes is a private key or an exported environment, whatever its name. */
export function isCredentialContent(head: Buffer): boolean {
  const text = head.toString("latin1", 0, HEAD_BYTES).replace(/^\xef\xbb\xbf/, "");
  return KEY_FILE.test(text) || text.startsWith(EXPORT_MARKER) || text.includes(`\n${EXPORT_MARKER}`);
}
