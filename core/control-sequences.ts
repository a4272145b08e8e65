// biome-ignore-all lint/suspicious/noControlCharactersInRegex: control characters are this file's subject
// Filters for what a program writes to a terminal. Each takes the output in chunks that may split a sequence.
import { StringDecoder } from "node:string_decoder";

export type Filter = (chunk: Uint8Array) => string;

/** A control sequence, a string up to its terminator, a short escape, or one control character. */
const CONTROL =
  /\x1b\[[0-?]*[ -/]*[@-~]|\x1b[\]PX^_][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b[ -/]*[0-~]|[\x00-\x08\x0b-\x1f\x7f-\x9f]/g;
const UNFINISHED = /\x1b(?:\[[0-?]*[ -/]*|[\]PX^_][^\x07\x1b]*\x1b?|[ -/]*)$/;
/** A longer sequence is taken for garbage: its start is dropped, and the rest shows as text. */
const MAX_SEQUENCE_LENGTH = 64 * 1024;

const COLOUR = /^\x1b\[[\d;:]*m$/;
const MOVES_ALONG_LINE = /^\x1b\[(\d*)([CG])$/;
const MOVES_TO_OTHER_LINE = /^\x1b\[[\d;]*[BEHdf]$/;
/** Asks for the terminal's kind, state, modes, size or colours. The answer arrives as if it were typed. */
const QUERY = /^\x1b(?:\[[^@-~]*[cnt]|\[\??\d*\$p|\[\?u|\[>\d*q|\][^?]*;\?.*)$/s;
/** Titles, links, colours and prompt marks. Other strings reach the clipboard, files or the terminal's settings. */
const HARMLESS_STRING = /^\x1b\](?:[0128]|1[012]|11[012]|133)[;\x07\x1b]/;
/** An escape that was cut short, the start of a string that was, and the one-byte forms of sequences. */
const FRAGMENT = /^(?:\x1b[[\]PX^_]?|[\x80-\x9f])$/;

function filter(replace: (control: string) => string): Filter {
  const decoder = new StringDecoder();
  let held = "";
  return (chunk) => {
    const text = held + decoder.write(Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length));
    const cut = UNFINISHED.exec(text)?.index ?? text.length;
    held = text.length - cut > MAX_SEQUENCE_LENGTH ? "" : text.slice(cut);
    return text.slice(0, held ? cut : undefined).replace(CONTROL, (one) => (FRAGMENT.test(one) ? "" : replace(one)));
  };
}

/** For a log. Moves of the cursor become spaces and line breaks, so that words do not run together. */
export function textOnly({ colour }: { colour: boolean }): Filter {
  const strip = filter((control) => {
    if (COLOUR.test(control)) return colour ? control : "";
    const [, count, move] = MOVES_ALONG_LINE.exec(control) ?? [];
    if (move) return move === "C" ? " ".repeat(Math.min(Number(count) || 1, 80)) : Number(count) > 1 ? " " : "";
    return control === "\r" || MOVES_TO_OTHER_LINE.test(control) ? "\r" : "";
  });
  let endedOnReturn = false;
  return (chunk) => {
    const text = strip(chunk);
    const rest = endedOnReturn ? text.replace(/^\r*\n?/, "") : text;
    if (text) endedOnReturn = text.endsWith("\r");
    return rest.replace(/\r+\n?/g, "\n").replace(/[\u202a-\u202e\u2066-\u2069]/g, "");
  };
}

/** For the viewers of a screen whose emulator answers the queries. `onControl` sees every sequence that passes. */
export function withoutQueries(onControl: (control: string) => void): Filter {
  return filter((control) => {
    if (QUERY.test(control)) return "";
    onControl(control);
    return control;
  });
}

/** For the user's own terminal: a sandbox may draw on it, and nothing more. */
export function drawingOnly(): Filter {
  return filter((control) => {
    const isString = /^\x1b[\]PX^_]/.test(control);
    // Window operations can have the title, which the sandbox sets, typed back.
    return (isString && !HARMLESS_STRING.test(control)) || /^\x1b\[[^@-~]*[ti]$/.test(control) ? "" : control;
  });
}
