// Fly's exec takes `stdin`, but may drop it and still answer 200. Where it does, input goes in the command line
// instead. Command lines can be logged, so a job's input is first masked with a one-time pad that the Machine makes.
import { JOBS_DIR } from "./job-scripts.ts";

/** Linux takes at most 128 KiB in one argument. */
const PART_LENGTH = 96 * 1024;
/** What `od` prints on one line. */
const LINE_BYTES = 16;

/** A script that reads `text`, which is ASCII, on its standard input, and the variables that carry the text. */
export function throughArguments(script: string, text: string): { script: string; variables: string[] } {
  const names = Array.from({ length: Math.ceil(text.length / PART_LENGTH) }, (_, part) => `BENTO_IN${part}`);
  const values = names.map((name) => `"$${name}"`).join(" ");
  return {
    script: `printf %s ${values} | {\nunset ${names.join(" ")}\n${script}\n}`,
    variables: names.map((name, part) => `${name}=${text.slice(part * PART_LENGTH, (part + 1) * PART_LENGTH)}`),
  };
}

export function padLength(input: Buffer): number {
  return Math.ceil(input.length / LINE_BYTES) * LINE_BYTES;
}

/** $1: the job, $2: how many bytes. Prints the job's pad as base64. */
export const MAKE_PAD = `
[ -d /tmp ] || mkdir -m 1777 /tmp
mkdir -p -m 700 ${JOBS_DIR} || exit
[ -s "$1.pad" ] || head -c "$2" /dev/urandom > "$1.pad" || exit
base64 < "$1.pad"`;

export function mask(input: Buffer, pad: Buffer): string {
  return Buffer.from(pad.map((byte, index) => byte ^ (input[index] ?? 0))).toString("base64");
}

const columns = (letter: string): string[] => Array.from({ length: LINE_BYTES }, (_, index) => letter + index);

/** Runs a script whose $1 is the job, with the masked input made plain. Only the shell's own commands see the bytes. */
export function unmasking(script: string, length: number): string {
  const plain = columns("m").map((masked, index) => `$((${masked} ^ p${index}))`);
  return `
job=$1
{
  od -An -v -tu1 < "$job.pad" > "$job.lines" && rm "$job.pad" &&
  base64 -d | od -An -v -tu1 | while read -r ${columns("m").join(" ")} && read -r ${columns("p").join(" ")} <&3; do
    printf '${"\\\\%03o".repeat(LINE_BYTES)}\\n' ${plain.join(" ")}
  done 3< "$job.lines" | while read -r line; do printf "$line"; done | head -c ${length}
  rm -f "$job.lines"
} 2>/dev/null | {
${script}
}`;
}
