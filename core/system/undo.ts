// What applying system changes has replaced or deleted. It is kept as plain files under their own paths, with a
// journal that is written before each change.
import * as fs from "node:fs";
import { readIfPresent } from "../fs/atomic.ts";
import { parentOf } from "../fs/names.ts";
import type { Workspace } from "../workspace/workspace.ts";
import type { Capabilities } from "./capabilities.ts";
import { childOf } from "./record.ts";
import { namesAt, native, statAt } from "./root.ts";

/** Marks a folder that holds files which exist nowhere else. */
const KEEP = "keep";

/** Without `folder`, the path goes back to its copy, or away if there is none. */
interface Step {
  path: string;
  hasCopy?: boolean;
  folder?: { mode: number; uid: number; gid: number };
}

export class Undo {
  /** Where the copies are. */
  readonly files: string;
  private readonly dir: string;
  private readonly capabilities: Capabilities;
  private readonly steps: Step[];
  private readonly covered: Set<string>;

  /** All rounds of one migration share an `id`. */
  constructor({ store }: Workspace, id: string, capabilities: Capabilities) {
    this.dir = store.statePath("system", "replaced", id.replace(/\W/g, "-"));
    this.files = `${this.dir}/files`;
    this.capabilities = capabilities;
    const lines = readIfPresent(`${this.dir}/journal`)?.toString().split("\n") ?? [];
    this.steps = lines.slice(0, -1).map((line) => JSON.parse(line));
    this.covered = new Set(this.steps.flatMap(({ path, folder }) => (folder ? [] : path)));
  }

  /** Also drops what earlier migrations left, unless it holds somebody's only copy. */
  begin(): void {
    fs.mkdirSync(this.files, { recursive: true, mode: 0o700 });
    const all = parentOf(this.dir);
    for (const other of fs.readdirSync(all).map((name) => `${all}/${name}`)) {
      if (other !== this.dir && !fs.existsSync(`${other}/${KEEP}`)) fs.rmSync(other, { recursive: true, force: true });
    }
  }

  /** Call before a path is created, replaced or deleted. Returns whether a copy of it was made. */
  beforeChange(path: string): boolean {
    if (this.isCovered(path)) return false;
    const hasCopy = statAt(path) !== undefined;
    if (hasCopy) {
      const copy = `${this.files}/${path}`.slice(1);
      fs.mkdirSync(native(parentOf(copy)), { recursive: true });
      this.copy(path, copy);
    }
    this.covered.add(path);
    this.add({ path, hasCopy });
    return hasCopy;
  }

  beforeFolderChange(path: string, { mode, uid, gid }: fs.Stats): void {
    if (!this.isCovered(path)) this.add({ path, folder: { mode: mode & 0o7777, uid, gid } });
  }

  keep(): void {
    fs.writeFileSync(`${this.dir}/${KEEP}`, "");
  }

  /** Returns whether there was anything to take back. */
  takeBack(): boolean {
    for (const { path, hasCopy, folder } of this.steps.toReversed()) {
      if (folder) {
        fs.chownSync(native(path), folder.uid, folder.gid);
        fs.chmodSync(native(path), folder.mode);
        continue;
      }
      fs.rmSync(native(path), { recursive: true, force: true });
      if (hasCopy) this.copy(`${this.files}/${path}`.slice(1), path);
    }
    fs.rmSync(this.dir, { recursive: true, force: true });
    return this.steps.length > 0;
  }

  private isCovered(path: string): boolean {
    for (let above = path; above !== ""; above = parentOf(above)) if (this.covered.has(above)) return true;
    return false;
  }

  private add(step: Step): void {
    this.steps.push(step);
    fs.appendFileSync(`${this.dir}/journal`, `${JSON.stringify(step)}\n`);
  }

  /** An overlay cannot rename the image's folders, so nothing is moved. */
  private copy(from: string, to: string): void {
    const stats = fs.lstatSync(native(from));
    // A folder may hold the copies that an earlier round made of its files. Those are the originals, and must stay.
    if (!stats.isDirectory() || !statAt(to)?.isDirectory()) fs.rmSync(native(to), { recursive: true, force: true });
    if (stats.isDirectory()) {
      fs.mkdirSync(native(to), { recursive: true });
      for (const name of namesAt(from) ?? []) {
        if (!this.covered.has(childOf(from, name))) this.copy(childOf(from, name), childOf(to, name));
      }
    } else if (stats.isSymbolicLink()) fs.symlinkSync(fs.readlinkSync(native(from), "buffer"), native(to));
    else if (stats.isFile()) fs.copyFileSync(native(from), native(to));
    else return;
    if (process.geteuid?.() === 0) fs.lchownSync(native(to), stats.uid, stats.gid);
    if (!stats.isSymbolicLink()) fs.chmodSync(native(to), stats.mode & 0o7777);
    const capability = stats.isFile() && stats.mode & 0o111 ? this.capabilities.read(from) : undefined;
    if (capability) this.capabilities.write(to, capability);
    fs.lutimesSync(native(to), stats.atimeMs / 1000, stats.mtimeMs / 1000);
  }
}
