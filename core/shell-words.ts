/** The words as a POSIX shell reads them back, whatever they hold. */
export function quote(...words: readonly string[]): string {
  return words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ");
}

/** One word for a person to paste into a POSIX shell, quoted only if it must be. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : quote(text);
}

/** A command to run from the workspace's root, for something that must run in `folder`. */
export function commandIn(folder: string, command: string): string {
  return folder ? `cd ${shellWord(`./${folder}`)} && ${command}` : command;
}
