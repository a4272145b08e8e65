/** Undoes what a full-screen program may have set: mouse and paste reports, key encodings, margins, the cursor. */
export const RESET_MODES =
  "\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1004l\x1b[?1006l\x1b[?2004l\x1b[?2026l\x1b[<9u\x1b[>4m" +
  "\x1b[?1l\x1b>\x1b7\x1b[r\x1b8\x1b[0 q\x1b[0m\x1b[?7h\x1b[?25h";

export const LEAVE_ALTERNATE_SCREEN = "\x1b[?1049l";
