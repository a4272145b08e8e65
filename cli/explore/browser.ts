import { type Line, styled, textOf } from "../output/styled.ts";

export interface Row {
  line: Line;
  /** The screen that a key opens from this row. `return` opens the row itself. */
  keys?: Record<string, () => Promise<Screen> | Screen>;
}

export interface Screen {
  title: string;
  rows: Row[];
  /** The keys that its rows add, for the footer. */
  help?: string;
  start?: number;
}

interface View {
  screen: Screen;
  /** The rows that pass the filter. */
  rows: Row[];
  filter: string;
  cursor: number;
  top: number;
  left: number;
}

export interface Browser {
  views: View[];
  isTyping: boolean;
  /** Shown in the footer until the next key. */
  notice: string | undefined;
}

export interface Size {
  columns: number;
  rows: number;
}

const ALIASES: Record<string, string> = {
  k: "up",
  j: "down",
  g: "home",
  G: "end",
  " ": "pagedown",
  l: "return",
  right: "return",
  enter: "return",
  h: "escape",
  left: "escape",
  backspace: "escape",
};
/** The title and the footer. */
const FRAME_ROWS = 2;

export function push(browser: Browser, screen: Screen): void {
  browser.views.push({
    screen,
    rows: screen.rows,
    filter: "",
    cursor: Math.max(0, screen.start ?? 0),
    top: 0,
    left: 0,
  });
}

function setFilter(view: View, filter: string): void {
  const wanted = filter.toLowerCase();
  const selected = view.rows[view.cursor];
  view.filter = filter;
  view.rows = view.screen.rows.filter(({ line }) => line.map(textOf).join("").toLowerCase().includes(wanted));
  view.cursor = Math.max(0, selected ? view.rows.indexOf(selected) : 0);
}

/** Text has nothing to select, so it scrolls. */
function isText({ screen }: View): boolean {
  return !screen.rows.some(({ keys }) => keys);
}

/** Acts on a key: one character, or a name such as `up`. Returns false to quit. */
export async function press(browser: Browser, typed: string, size: Size): Promise<boolean> {
  const view = browser.views.at(-1) as View;
  browser.notice = undefined;
  if (browser.isTyping) {
    if (typed.length === 1) setFilter(view, view.filter + typed);
    else if (typed === "backspace") setFilter(view, view.filter.slice(0, -1));
    else if (typed === "escape") setFilter(view, "");
    browser.isTyping = typed.length === 1 || typed === "backspace";
    return true;
  }

  const key = ALIASES[typed] ?? typed;
  const page = Math.max(1, size.rows - FRAME_ROWS);
  const steps: Record<string, number> = {
    up: -1,
    down: 1,
    pageup: -page,
    pagedown: page,
    home: -Infinity,
    end: Infinity,
  };
  const step = steps[key];
  const follow = view.rows[view.cursor]?.keys?.[key];
  if (key === "q") return false;
  if (step !== undefined) {
    view.cursor = Math.max(0, Math.min(view.rows.length - (isText(view) ? page : 1), view.cursor + step));
  } else if (key === "<" || key === ">") {
    view.left = Math.max(0, view.left + (key === ">" ? 1 : -1) * Math.ceil(size.columns / 2));
  } else if (key === "/") {
    browser.isTyping = true;
  } else if (key === "escape") {
    if (view.filter) setFilter(view, "");
    else if (browser.views.length > 1) browser.views.pop();
  } else if (follow) {
    push(browser, await follow());
  }
  return true;
}

function cut(line: Line, from: number, width: number): Line {
  let at = 0;
  return line.map((span) => {
    const whole = textOf(span).replaceAll("\t", "    ").replace(/\r$/, "");
    const text = whole.slice(Math.max(0, from - at), Math.max(0, from + width - at));
    at += whole.length;
    return typeof span === "string" ? text : { ...span, text };
  });
}

/** Exactly `size.rows` lines. */
export function draw({ views, isTyping, notice }: Browser, size: Size): Line[] {
  const view = views.at(-1) as View;
  const { rows, cursor, filter, screen } = view;
  const page = Math.max(1, size.rows - FRAME_ROWS);
  const scrolls = isText(view);
  view.top = scrolls ? cursor : Math.min(cursor, Math.max(view.top, cursor - page + 1));

  const body = Array.from({ length: page }, (_, offset): Line => {
    const index = view.top + offset;
    const line = cut(rows[index]?.line ?? [], view.left, size.columns - (scrolls ? 0 : 2));
    if (scrolls || index >= rows.length) return line;
    return index === cursor ? [styled("inverse", `> ${line.map(textOf).join("")}`)] : ["  ", ...line];
  });
  const trail = views.map(({ screen }) => screen.title).join(" > ");
  const position = `${Math.min(cursor + 1, rows.length)}/${rows.length}`;
  const help = [scrolls ? "</> pan" : "enter open", screen.help, "esc back", "/ filter", "q quit"]
    .filter(Boolean)
    .join("  ");
  const footer = isTyping ? `/${filter}` : styled("dim", `${position}${filter && ` /${filter}`}  ${help}`);
  return [
    [styled("bold", trail.slice(-size.columns))],
    ...body,
    cut([notice ? styled("yellow", notice) : footer], 0, size.columns),
  ];
}
