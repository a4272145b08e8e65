import { on } from "node:events";
import { emitKeypressEvents, type Key } from "node:readline";
import { messageOf } from "../../core/errors.ts";
import { renderLine, usesColour } from "../output/styled.ts";
import { type Browser, draw, press, push, type Screen, type Size } from "./browser.ts";

// The alternate screen, a hidden cursor, and no wrapping, which clips wide characters for us.
const ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const BUSY_AFTER_MS = 150;

function terminalSize(): Size {
  return { columns: process.stdout.columns || 80, rows: process.stdout.rows || 24 };
}

function nameOf(character: string | undefined, key: Key): string {
  return character !== undefined && /^\P{Cc}$/u.test(character) ? character : key.ctrl ? "" : (key.name ?? "");
}

/** Shows `screens`, the last on top, until the user quits or `quit` aborts. Ctrl-C aborts it. */
export async function browse(screens: Screen[], quit: AbortController): Promise<void> {
  const { stdin, stdout } = process;
  const browser: Browser = { views: [], isTyping: false, notice: undefined };
  for (const screen of screens) push(browser, screen);
  const colour = usesColour();
  function paint(notice = browser.notice): void {
    const lines = draw({ ...browser, notice }, terminalSize());
    stdout.write(lines.map((line, row) => `\x1b[${row + 1}H\x1b[2K${renderLine(line, colour)}`).join(""));
  }
  const repaint = (): void => paint();

  emitKeypressEvents(stdin);
  stdin.setRawMode(true);
  // Handled at once, even while a screen loads.
  stdin.on("keypress", (_character, key: Key) => key.ctrl && key.name === "c" && quit.abort());
  stdout.on("resize", repaint).write(ENTER);
  try {
    paint();
    for await (const [character, key] of on(stdin, "keypress", { signal: quit.signal, close: ["end"] })) {
      const busy = setTimeout(paint, BUSY_AFTER_MS, "Loading…");
      try {
        if (!(await press(browser, nameOf(character, key), terminalSize()))) break;
      } catch (error) {
        browser.notice = messageOf(error);
      } finally {
        clearTimeout(busy);
      }
      paint();
    }
  } catch (error) {
    if (!quit.signal.aborted) throw error;
  } finally {
    stdout.off("resize", repaint).write(LEAVE);
    stdin.setRawMode(false);
    stdin.pause();
  }
}
