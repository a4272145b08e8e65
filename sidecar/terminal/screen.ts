import type { Writable } from "node:stream";
import { SerializeAddon } from "@xterm/addon-serialize";
import xterm from "@xterm/headless";
import { withoutQueries } from "../../core/control-sequences.ts";
import type { Size } from "./pty.ts";

const SCROLLBACK_LINES = 1000;
/** Output cannot be held back, so whoever is this far behind skips ahead. */
const MAX_BACKLOG_BYTES = 4 * 1024 * 1024;
const CLEAR = "\x1b[0m\x1b[H\x1b[2J";
/** The cursor's visibility and the mouse's encoding, which the emulator leaves out of its picture of the screen. */
const UNPICTURED_MODES = ["25", "1006"];

/** What the workload's terminal shows, kept for whoever looks at it later. */
export class Screen {
  private readonly emulator: xterm.Terminal;
  private readonly serializer = new SerializeAddon();
  private readonly modes = new Map<string, string>();
  private readonly forViewers = withoutQueries((control) => this.noteModes(control));
  /** With the output that waits for a viewer's first picture, until that is sent. */
  private readonly viewers = new Map<Writable, string[] | undefined>();
  private backlogBytes = 0;

  /** `answer` gets the terminal's answers to a program's queries, which come whether or not anybody watches. */
  constructor({ columns, rows }: Size, answer: (text: string) => void) {
    this.emulator = new xterm.Terminal({ cols: columns, rows, scrollback: SCROLLBACK_LINES, allowProposedApi: true });
    this.emulator.loadAddon(this.serializer);
    this.emulator.onData(answer);
  }

  write(bytes: Uint8Array): void {
    const text = this.forViewers(bytes);
    for (const [viewer, waiting] of this.viewers) {
      if (waiting) waiting.push(text);
      else if (viewer.writableLength > MAX_BACKLOG_BYTES) this.catchUp(viewer);
      else viewer.write(text);
    }
    if (this.backlogBytes > MAX_BACKLOG_BYTES) return;
    this.backlogBytes += bytes.length;
    this.emulator.write(Uint8Array.from(bytes), () => (this.backlogBytes -= bytes.length));
  }

  /** False if it has that size already. */
  resize({ columns, rows }: Size): boolean {
    if (columns === this.emulator.cols && rows === this.emulator.rows) return false;
    this.emulator.resize(columns, rows);
    return true;
  }

  /** Sends the screen as it is, then all later output, until the viewer closes. */
  show(viewer: Writable): void {
    const waiting: string[] = [];
    this.viewers.set(viewer, waiting);
    viewer.once("close", () => this.viewers.delete(viewer));
    // The callback comes after all earlier output has been drawn, and before any later.
    this.emulator.write("", () => {
      if (!this.viewers.has(viewer)) return;
      viewer.write([CLEAR, this.serializer.serialize(), ...this.modes.values(), ...waiting].join(""));
      this.viewers.set(viewer, undefined);
    });
  }

  /** Resolves when each viewer has been sent all that was written. */
  flushed(): Promise<void> {
    return new Promise((resolve) => this.emulator.write("", resolve));
  }

  private catchUp(viewer: Writable): void {
    this.viewers.delete(viewer);
    viewer.once("drain", () => this.show(viewer));
  }

  private noteModes(control: string): void {
    const [, modes = "", action] = /^.\[\?([\d;]+)([hl])$/.exec(control) ?? [];
    for (const mode of modes.split(";")) {
      if (UNPICTURED_MODES.includes(mode)) this.modes.set(mode, `\x1b[?${mode}${action}`);
    }
  }
}
