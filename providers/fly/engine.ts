import { createReadStream } from "node:fs";
import { BentoError } from "../../core/errors.ts";
import { tagArtifact } from "../../core/oci/artifact.ts";
import { delegateLogin } from "../../core/oci/login.ts";
import { parseRemote, type RegistryReference } from "../../core/oci/reference.ts";
import { openClient } from "../../core/oci/registry/client.ts";
import { handedAuthorities, handedCredentials } from "../../core/oci/registry/credentials.ts";
import { retrying } from "../../core/oci/registry/retry.ts";
import { withRepository } from "../../core/oci/repository.ts";
import { mediaTypes } from "../../core/oci/spec.ts";
import type { Operation } from "../../core/operation.ts";
import { quote } from "../../core/shell-words.ts";
import type { Engine, InstallContext, Sandbox } from "../provider.ts";

const ENGINE_ARTIFACT = "application/vnd.bento.engine.v1";
const NO_ROUTE = /resolve|bad address|connect|timed out|unreachable|no route/i;

/** Unpacks $archive in $dir. The launcher appears last, so nothing takes half an engine for a whole one. */
const UNPACK = `
rm -rf "$dir/.new" && mkdir "$dir/.new" && tar -xzf "$archive" -C "$dir/.new"
for part in lib libexec bin; do
  [ ! -e "$dir/.new/$part" ] || { rm -rf "$dir/$part" && mv "$dir/.new/$part" "$dir/$part"; }
done
rm -rf "$dir/.new" "$archive"`;

/**
 * Downloads a blob with the image's own tools. A login needs curl: it takes headers on stdin, where no other process
 * sees them, and drops them when the registry redirects to its storage. wget does neither.
 */
const DOWNLOAD = `
blob=$origin/v2/$repository/blobs/sha256:$sha256
if [ -n "$authorities" ]; then
  { cat /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt 2>/dev/null || :; echo "$authorities"; } > "$dir/ca.pem"
  export CURL_CA_BUNDLE="$dir/ca.pem" SSL_CERT_FILE="$dir/ca.pem"
fi
if command -v curl > /dev/null; then
  get() {
    { [ -z "$login" ] || printf 'header = "Authorization: %s"\\n' "$login"; } |
      curl -K - -sS -L --connect-timeout 15 --speed-time 60 --speed-limit 1 "$@"
  }
  headers=$(login= get -D - -o /dev/null "$origin/v2/")
  challenge=$(printf %s "$headers" | grep -i '^www-authenticate: *bearer' || true)
  field() { printf %s "$challenge" | sed -n 's/.*[ ,]'"$1"'="\\([^"]*\\)".*/\\1/p'; }
  case $challenge:$login in :* | *:Bearer*) ;; *)
    case $origin:$(field realm) in https:*:http:*) echo "its token service does not use TLS" >&2; exit 1 ;; esac
    grant=$(get -f -G --data-urlencode "service=$(field service)" -d "scope=repository:$repository:pull" "$(field realm)")
    login="Bearer $(printf %s "$grant" | tr -d '\\n' | sed 's/.*"\\(access_\\)*token" *: *"\\([^"]*\\)".*/\\2/')"
  esac
  get -f -o "$archive" "$blob"
elif command -v wget > /dev/null; then
  wget -q -T 30 -O "$archive" "$blob" || { echo "the image has no curl, and wget failed" >&2; exit 1; }
else
  echo "the image has neither curl nor wget" >&2; exit 1
fi
[ "$(sha256sum < "$archive" | cut -c 1-64)" = "$sha256" ] || { echo "the download is corrupt" >&2; exit 1; }`;

const PRELUDE = 'set -e; dir=$1 archive=$1/engine.tar.gz; mkdir -p "$dir"';

/**
 * Puts the engine in a repository, since Fly has no file API. Returns a shell script that installs it from there in
 * the directory $1. The script holds the login in `dockerConfig`, and never this machine's own.
 */
export async function publishEngine(
  engine: Engine,
  remote: string,
  dockerConfig: string | undefined,
  operation: Operation,
): Promise<string> {
  const reference = parseRemote(remote);
  if (reference.kind !== "registry") throw new BentoError("USAGE", `A Fly Machine cannot reach ${remote}`);
  const { file, sha256, size } = await engine.archive();
  await withRepository(reference, "push", operation, async (repository) => {
    const layer = { mediaType: mediaTypes.layer, digest: `sha256:${sha256}`, size };
    const onSent = (doneBytes: number): void =>
      operation.onProgress?.({ phase: "push the engine", doneBytes, totalBytes: size });
    if (!(await repository.hasBlob(layer))) await repository.putBlob(layer, () => createReadStream(file), { onSent });
    await tagArtifact(repository, `engine-${sha256.slice(0, 12)}`, ENGINE_ARTIFACT, layer);
  });
  const { auth, registrytoken } = (await handedCredentials(reference.host, { ...operation, dockerConfig })) ?? {};
  const variables = {
    origin: await originOf(reference, operation),
    repository: reference.repository,
    sha256,
    authorities: (dockerConfig && handedAuthorities({ ...operation, dockerConfig })) ?? "",
    login: registrytoken ? `Bearer ${registrytoken}` : auth ? `Basic ${auth}` : "",
  };
  const assignments = Object.entries(variables).map(([name, value]) => `${name}=${quote(value)}`);
  return [PRELUDE, ...assignments, DOWNLOAD, UNPACK].join("\n");
}

/** Where the registry answers: Docker Hub has another host, and BENTO_PLAINHTTP leaves the scheme open. */
async function originOf(reference: RegistryReference, operation: Operation): Promise<string> {
  const client = openClient(reference, "pull", operation);
  try {
    const response = await retrying(operation, () => client.send({ method: "GET", to: "/v2/" }));
    await response.discard();
    return response.url.origin;
  } finally {
    client.close();
  }
}

/** Has the Machine download the engine, and if it lacks the means, sends it through exec. */
export async function installEngine(
  sandbox: Pick<Sandbox, "exec" | "upload">,
  address: string,
  engine: Engine,
  dir: string,
  context: InstallContext,
): Promise<void> {
  const run = async (script: string): Promise<string | undefined> => {
    // On stdin, because of the login.
    const { exitCode, stderr } = await sandbox.exec(["sh", "-c", 'eval "$(cat)"', "sh", dir], {
      ...context,
      stdin: script,
    });
    return exitCode === 0 ? undefined : stderr.trim() || `exit code ${exitCode}`;
  };
  if (context.registry) {
    const login = await delegateLogin(context.registry, { ...context, access: "pull" });
    const problem = await run(await publishEngine(engine, context.registry, login?.dockerConfig, context));
    if (problem === undefined) return;
    requireRoute(address, context.registry, problem);
    context.onNote?.(`${address} cannot download the engine (${problem}). Sending it through exec takes minutes.`);
  }
  const upload = async (): Promise<undefined> =>
    void (await sandbox.upload((await engine.archive()).file, `${dir}/engine.tar.gz`, context));
  const problem = (await run(PRELUDE)) ?? (await upload()) ?? (await run(PRELUDE + UNPACK));
  if (problem) throw new BentoError("PROVIDER", `Cannot set up the engine in ${address}: ${problem}`);
}

/** Throws if a download's `problem` shows that the Machine has no way to the registry at all. */
export function requireRoute(address: string, remote: string, problem: string): void {
  if (!NO_ROUTE.test(problem)) return;
  throw new BentoError("NETWORK", `${address} cannot reach the registry of ${remote}: ${problem}`, {
    hint: "Use --via with a registry on the internet, or in the app's private network.",
  });
}
