import { statSync } from "node:fs";
import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import { throughSpawn } from "../process.ts";
import type { Sandbox } from "../provider.ts";
import type { Cluster } from "./api.ts";
import { openChannel } from "./channel.ts";
import { POD_UID_VARIABLE } from "./containers.ts";
import type { Pod } from "./resources.ts";

export type Commands = Pick<Sandbox, "exec" | "spawn" | "upload" | "download">;

/** Commands and file transfers in one container, over either exec protocol. */
export function commandsIn(cluster: Cluster, { metadata }: Pod, container: string): Commands {
  const samePod = `case $${POD_UID_VARIABLE} in "" | ${quote(metadata.uid ?? "")}) ;;
*) echo "the pod has been replaced" >&2; exit 125 ;; esac`;

  /** Through a shell, a missing program is exit code 127 whatever the container runtime. */
  function inShell(script: string, onStderr?: (chunk: Buffer) => void) {
    return throughSpawn(async (command, operation) => {
      const wrapped = ["/bin/sh", "-c", `${samePod}\n${script}`, "sh", ...command];
      const child = await openChannel(cluster, { pod: metadata.name, container }, wrapped, operation);
      if (onStderr) child.stderr.on("data", onStderr).pause();
      return child;
    });
  }

  /** A stream that is cut short between the kubelet and here can still end with a good status. */
  function transfer(script: () => string, there: string, here: string, copy: (commands: Commands) => Promise<void>) {
    return withBentoErrors(async () => {
      let report = "";
      await copy(
        inShell(`${script()} && wc -c <${quote(there)} >&2`, (chunk) => {
          report = (report + chunk).slice(-100);
        }),
      );
      const [theirs, ours] = [/(\d+)\s*$/.exec(report)?.[1], statSync(here).size];
      if (Number(theirs) === ours) return;
      throw new BentoError("NETWORK", `The copy of ${there} is incomplete: ${theirs} bytes there, ${ours} here`);
    });
  }

  return {
    ...(cluster.halfCloses && { spawn: inShell('exec "$@"').spawn }),
    exec(command, options) {
      const bytes = Buffer.byteLength(options.stdin ?? "");
      return inShell(bytes > 0 ? withInput(bytes) : `exec ${WITHOUT_INPUT}`).exec(command, options);
    },
    upload: (here, there, operation) =>
      transfer(
        () => (cluster.halfCloses ? READING_ALL : `head -c ${statSync(here).size} | ${READING_ALL}`),
        there,
        here,
        ({ upload }) => upload(here, there, operation),
      ),
    download: (there, here, operation) =>
      transfer(
        () => WITHOUT_INPUT,
        there,
        here,
        ({ download }) => download(there, here, operation),
      ),
  };
}

/** containerd never ends a command that has failed while its input is still arriving. */
const READING_ALL = '{ "$@" || { status=$?; cat >/dev/null; exit $status; }; }';
const WITHOUT_INPUT = '"$@" </dev/null';

/** Protocol v4 cannot end a command's input, so `head` does, after the bytes that we know will come. */
function withInput(bytes: number): string {
  return `head -c ${bytes} | "$@"`;
}
