// A shard's file list is cached in columns, which load several times faster than objects.
import { constants, type Stats } from "node:fs";
import { type Entry, sameTime } from "../format/entry.ts";
import { type Times, timeReader } from "../format/times.ts";
import { readCacheFile, writeCacheFile } from "../fs/cache-file.ts";

const { S_IFDIR, S_IFREG } = constants;

const TYPES = ["file", "directory", "symlink"] as const;
const COLUMNS = 3;
/** No path holds two slashes in a row, or ends with one. */
const SEPARATOR = "//";

interface ListingHeader {
  paths: string;
  /** By position: a symlink's target, or a hard link's first name. */
  links: Record<number, string>;
}

export function writeListingFile(file: string, entries: Entry[]): void {
  const numbers = new Float64Array(entries.length * COLUMNS);
  const links: ListingHeader["links"] = {};
  entries.forEach((entry, position) => {
    numbers[position * COLUMNS] = (TYPES.indexOf(entry.type) << 12) | entry.mode;
    numbers[position * COLUMNS + 1] = entry.size;
    numbers[position * COLUMNS + 2] = entry.mtimeUs;
    const link = entry.target ?? entry.hardLinkTo;
    if (link !== undefined) links[position] = link;
  });
  writeCacheFile(file, { paths: entries.map(({ path }) => path).join(SEPARATOR), links }, numbers);
}

/** A listing as it is cached, for a reader that looks at each entry once. */
export class ListingColumns {
  readonly paths: string[];
  /** Whether every path is valid UTF-8. */
  readonly isText: boolean;
  private readonly links: ListingHeader["links"];
  private readonly numbers: Float64Array;

  constructor(header: ListingHeader, numbers: Float64Array) {
    this.paths = numbers.length === 0 ? [] : header.paths.split(SEPARATOR);
    this.isText = header.paths.isWellFormed();
    this.links = header.links;
    this.numbers = numbers;
  }

  static read(file: string): ListingColumns | undefined {
    const cache = readCacheFile<ListingHeader>(file);
    return cache && new ListingColumns(cache.header, cache.numbers);
  }

  /** The entry's type, if `stat` agrees with all that it can show of it. */
  typeIfAlike(position: number, stat: Stats): Entry["type"] | undefined {
    const { numbers } = this;
    const kind = numbers[position * COLUMNS] as number;
    const type = TYPES[kind >> 12];
    if (type === "directory") return stat.mode === (S_IFDIR | (kind & 0o7777)) ? type : undefined;
    if (type === "file" && (stat.mode !== (S_IFREG | kind) || stat.size !== numbers[position * COLUMNS + 1]))
      return undefined;
    return sameTime(stat.mtimeMs * 1000, numbers[position * COLUMNS + 2] as number) ? type : undefined;
  }

  setTimes(times: Times): void {
    const { numbers } = this;
    const next = timeReader(times);
    for (let at = 0; at < numbers.length; at += COLUMNS) {
      if (TYPES[(numbers[at] as number) >> 12] !== "directory") numbers[at + 2] = next();
    }
  }

  link(position: number): string | undefined {
    return this.links[position];
  }

  entries(): Entry[] {
    const { numbers, links } = this;
    return this.paths.map((path, position) => {
      const kind = numbers[position * COLUMNS] as number;
      const type = TYPES[kind >> 12] ?? "file";
      return {
        path,
        type,
        mode: kind & 0o7777,
        size: numbers[position * COLUMNS + 1] as number,
        mtimeUs: numbers[position * COLUMNS + 2] as number,
        target: type === "symlink" ? links[position] : undefined,
        hardLinkTo: type === "file" ? links[position] : undefined,
      };
    });
  }
}
