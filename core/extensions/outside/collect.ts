import { join } from "node:path";
import { messageOf, toBentoError } from "../../errors.ts";
import { inside } from "../../fs/paths.ts";
import { extensions } from "../catalog.ts";
import type { AgentHome, ExtensionContext } from "../extension.ts";
import { entriesOf, filesUnder, realPath, statOf } from "../files.ts";
import { type Host, openHost } from "../host.ts";
import { type Session, SUMMARY_KEY, summarize } from "../transcripts/summary.ts";
import { comparableCopy, isSideFile, sweepExports } from "./exports.ts";
import { matchOutside, type OutsideFile, outsideIgnoreTest } from "./patterns.ts";
import { privacyTest } from "./privacy.ts";

export { isOutsidePattern } from "./patterns.ts";
export { locateOutside, placeOutside } from "./place.ts";

/** Installed or built in, so not the user's own settings. */
const NOT_SETTINGS = new Set(["node_modules", ".git", ".system", ".venv", "__pycache__", ".DS_Store"]);

/**
 * What a checkpoint takes from outside the workspace, besides git's files: the named agents' state, and the custom
 * layers' outside patterns. What cannot be read is left out with a note.
 */
export async function collectOutside(
  context: ExtensionContext,
  names: string[],
): Promise<{ files: OutsideFile[]; sessions: Session[] }> {
  const host = openHost(context);
  const isIgnored = await outsideIgnoreTest(context);
  const own: OutsideFile[] = [];
  const sessions = new Map<string, Session>();
  const general = await matchOutside(context, host);
  for (const { name, agent } of extensions) {
    if (!agent || !names.includes(name)) continue;
    attempt(host, `The sessions of ${name}`, () => {
      for (const file of agent.find(host)) {
        if (isIgnored(file.path)) continue;
        own.push({ path: file.path, source: file.source, layer: "agent" });
        const key = `${name}/${file.session?.id}`;
        const session = sessions.has(key) ? undefined : summarize(host, name, agent, file);
        if (session) sessions.set(key, session);
      }
    });
    attempt(host, `The settings of ${name}`, () => {
      for (const home of agent.homes(host)) for (const file of settingsIn(host, home)) general.push(file);
    });
  }

  // A custom pattern that covers an agent's folder must not store this workspace's sessions a second time.
  const ownSources = new Set(own.map(({ source }) => source));
  const isPrivate = general.length > 0 ? privacyTest(host) : () => false;
  const allowed = general.filter(
    ({ path, source }) => !isIgnored(path) && !isPrivate(source) && !ownSources.has(source),
  );
  const files = withDatabasesFolded(host, [...own, ...allowed]);
  try {
    sweepExports(host, files);
  } catch {
    // Unused exports only waste space.
  }
  host.flush(SUMMARY_KEY);
  const newestFirst = [...sessions.values()].sort((a, b) => ((a.updated ?? "") < (b.updated ?? "") ? 1 : -1));
  return { files, sessions: newestFirst };
}

function attempt(host: Host, what: string, work: () => void): void {
  try {
    work();
  } catch (error) {
    // A full disk fails the save, which would otherwise leave out readable sessions.
    if (toBentoError(error).code === "DISK_FULL") throw error;
    host.note(`${what} could not be saved: ${messageOf(error)}`);
  }
}

/** Symlinks are followed, because dotfile managers and skill installers make them. */
function settingsIn(host: Host, home: AgentHome): OutsideFile[] {
  const onUnreadable = (error: unknown): void => host.note(`Some agent settings are not saved: ${messageOf(error)}`);
  const present = home.settings.length > 0 ? entriesOf(home.dir).map(({ name }) => name) : [];
  const wanted = (name: string): boolean =>
    home.settings.some((each) => (each.startsWith("*") ? name.endsWith(each.slice(1)) : name === each));
  // Links in the workspace can come from a checkpoint, and must not draw other files into the next one.
  const isInWorkspace = inside(host.dir, home.dir) !== undefined;
  const files = present.filter(wanted).flatMap((name) => {
    const top = join(home.dir, name);
    const paths = statOf(top)?.isFile()
      ? [name]
      : filesUnder(top, { followLinks: true, skip: (_path, each) => NOT_SETTINGS.has(each), onUnreadable }).map(
          (path) => `${name}/${path}`,
        );
    return paths.map((path) => ({
      path: `${home.stored}/${path}`,
      source: realPath(join(home.dir, path)),
      layer: "agent",
    }));
  });
  return isInWorkspace ? files.filter(({ source }) => inside(host.dir, source) !== undefined) : files;
}

/** Keeps the first file for each path, and replaces a database and its logs by one consistent copy. */
function withDatabasesFolded(host: Host, files: OutsideFile[]): OutsideFile[] {
  const logs = new Set(files.flatMap(({ source }) => (isSideFile(source) ? source : [])));
  const logged = new Set([...logs].map((log) => log.slice(0, log.lastIndexOf("-"))));
  const byPath = new Map<string, OutsideFile>();
  for (const file of files) {
    if (byPath.has(file.path) || logs.has(file.source)) continue;
    attempt(host, file.source, () => {
      byPath.set(file.path, { ...file, source: comparableCopy(host, file.source, logged.has(file.source)) });
    });
  }
  return [...byPath.values()];
}
