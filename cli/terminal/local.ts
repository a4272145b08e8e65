import { PassThrough } from "node:stream";
import type { Viewer } from "../../controller/streams/terminal.ts";
import { BentoError } from "../../core/errors.ts";
import { LEAVE_ALTERNATE_SCREEN, RESET_MODES } from "../../sidecar/terminal/modes.ts";

export const DEFAULT_DETACH_KEY = "ctrl-]";

const ALTERNATE_SCREEN = /.\[\?(?:1049|1047|47)([hl])/g;

export interface LocalTerminalOptions {
  /** Null for none, as for a shell, which would not outlive a detach. */
  detachKey?: string | null | undefined;
  /** Called when the detach key is pressed. */
  onDetach?: () => void;
}

/** The forms in which terminals send `ctrl-X`: a byte, kitty's encoding, and xterm's for modified keys. */
function detachSequences(key: string): string[] {
  const character = /^ctrl-([a-z\\\]^_])$/i.exec(key)?.[1]?.toLowerCase();
  if (!character) throw new BentoError("USAGE", `The detach key must look like ctrl-] or ctrl-q, not "${key}"`);
  const code = character.charCodeAt(0);
  return [String.fromCharCode(code & 0x1f), `\x1b[${code};5u`, `\x1b[${code};5:1u`, `\x1b[27;5;${code}~`];
}

/** Lends this process's terminal to `work`, and restores it afterwards. Gives undefined after a detach. */
export async function onLocalTerminal<T>(
  { detachKey = DEFAULT_DETACH_KEY, onDetach }: LocalTerminalOptions,
  work: (viewer: Viewer) => Promise<T>,
): Promise<T | undefined> {
  const { stdin, stdout } = process;
  const detachOn = detachKey === null ? [] : detachSequences(detachKey);
  const input = new PassThrough();
  let [hasBegun, hasDrawn, isAlternate, isOver] = [false, false, false, false];
  let detach = (): void => {};
  const detached = new Promise<undefined>((resolve) => (detach = () => resolve(undefined)));

  const onKeys = (keys: Buffer): void => {
    const at = Math.min(...detachOn.map((sequence) => keys.indexOf(sequence)).filter((index) => index >= 0));
    input.write(keys.subarray(0, at));
    if (at < keys.length) detach();
  };
  const resetModes = (): void => {
    if (hasDrawn && stdout.isTTY) stdout.write((isAlternate ? LEAVE_ALTERNATE_SCREEN : "") + RESET_MODES);
    [hasDrawn, isAlternate] = [false, false];
  };
  const viewer: Viewer = {
    input,
    size: () => ({ columns: Math.min(stdout.columns || 80, 2000), rows: Math.min(stdout.rows || 24, 2000) }),
    onResize(listener) {
      stdout.on("resize", listener);
      return () => stdout.off("resize", listener);
    },
    begin() {
      resetModes();
      if (hasBegun) return;
      // Only now, so that Ctrl-C can end a connection that does not come about.
      hasBegun = true;
      if (stdin.isTTY) stdin.setRawMode(true);
      stdin.on("data", onKeys);
    },
    draw(text) {
      if (isOver) return Promise.resolve();
      hasDrawn = true;
      for (const [, action] of text.matchAll(ALTERNATE_SCREEN)) isAlternate = action === "h";
      return new Promise((resolve) => stdout.write(text, () => resolve()));
    },
  };
  const working = work(viewer);
  working.catch(() => {});
  try {
    return await Promise.race([working, detached.finally(onDetach)]);
  } finally {
    isOver = true;
    resetModes();
    stdin.off("data", onKeys).pause();
    if (hasBegun && stdin.isTTY) stdin.setRawMode(false);
  }
}
