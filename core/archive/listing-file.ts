// A shard's file list is cached in columns, which load several times faster than objects.
import type { Entry } from "../format/entry.ts";
import { readCacheFile, writeCacheFile } from "../fs/cache-file.ts";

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
  private readonly links: ListingHeader["links"];
  private readonly numbers: Float64Array;

  constructor(header: ListingHeader, numbers: Float64Array) {
    this.paths = numbers.length === 0 ? [] : header.paths.split(SEPARATOR);
    this.links = header.links;
    this.numbers = numbers;
  }

  static read(file: string): ListingColumns | undefined {
    const cache = readCacheFile<ListingHeader>(file);
    return cache && new ListingColumns(cache.header, cache.numbers);
  }

  type(position: number): Entry["type"] {
    return TYPES[(this.numbers[position * COLUMNS] as number) >> 12] ?? "file";
  }

  mode(position: number): number {
    return (this.numbers[position * COLUMNS] as number) & 0o7777;
  }

  size(position: number): number {
    return this.numbers[position * COLUMNS + 1] as number;
  }

  mtimeUs(position: number): number {
    return this.numbers[position * COLUMNS + 2] as number;
  }

  link(position: number): string | undefined {
    return this.links[position];
  }

  entries(): Entry[] {
    return this.paths.map((path, position) => {
      const type = this.type(position);
      return {
        path,
        type,
        mode: this.mode(position),
        size: this.size(position),
        mtimeUs: this.mtimeUs(position),
        target: type === "symlink" ? this.link(position) : undefined,
        hardLinkTo: type === "file" ? this.link(position) : undefined,
      };
    });
  }
}
