// Today's build against what the real Go bento stored. record.ts adds a version.
import { appendFileSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { describe, expect, onTestFinished, test } from "vitest";
import { Store } from "../../core/oci/store.ts";
import { goSecretValues } from "../../core/secrets/seal/go-envelope.ts";
import { repoRoot } from "../support/builds.ts";
import { describeWith, runTool, services, uniqueName } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { machine as newMachine, ROOT } from "./machine.ts";
import { SESSION, TOKEN } from "./workspace.ts";

const versions = join(import.meta.dirname, "fixtures/go");
const inApp = { cwd: "app" };
const DATA = "home/.local/share/bento";

describe.each(readdirSync(versions))("Go bento %s", (version) => {
  const { id, trees } = JSON.parse(readFileSync(join(versions, version, "expected.json"), "utf8"));
  // Its checkpoints keep no times and no empty folders, and leave out .bentoignore.
  const files = (tree) => Object.entries(tree).filter(([path, kind]) => path !== ".bentoignore" && /^file/.test(kind));
  const filesIn = (dir) => files(snapshot(dir, { mtimes: false }));

  function restored() {
    const machine = newMachine(repoRoot);
    onTestFinished(machine.remove);
    machine.unpack(join(versions, version, "machine.tar.gz"));
    return machine;
  }

  test("each checkpoint opens from its store, with the scrubbed value and the session", async () => {
    const machine = restored();
    await machine.json(["verify"], inApp);
    for (const [tag, tree] of Object.entries(trees)) {
      expect((await machine.json(["open", tag, `${ROOT}/${tag}`], inApp)).missingSecrets).toEqual([]);
      expect(filesIn(machine.path(tag))).toEqual(files(tree));
    }
    expect(readdirSync(machine.path("home/.claude/projects/-var-local-cp-2"))).toEqual([`${SESSION}.jsonl`]);
  });

  test("a scrubbed file does not look changed until it is, and a save continues the history", async () => {
    const machine = restored();
    const changed = async () => (await machine.json(["diff"], inApp)).changes.map(({ path }) => path);
    const { digest: parent } = await machine.json(["open", "cp-2"], inApp);
    expect(await changed()).not.toContain("config.js");
    appendFileSync(machine.path("app/config.js"), "// edit\n");
    expect(await changed()).toContain("config.js");
    writeTree(machine.path("app"), { "src/naïve.js": "three\n" });
    expect(await machine.json(["save"], inApp)).toMatchObject({ tag: "cp-3", parent });
  });

  test("without its key, the scrubbed file is named", async () => {
    const machine = restored();
    rmSync(machine.path(DATA, "keys"), { recursive: true });
    const opened = await machine.json(["open", "cp-2", `${ROOT}/copy`, "--allow-missing-secrets"], inApp);
    expect(opened.missingSecrets).toEqual(["config.js"]);
    expect(readFileSync(machine.path("copy/config.js"), "utf8")).not.toContain(TOKEN);
  });

  test("a damaged secrets layer is named", async () => {
    const machine = restored();
    const store = new Store(machine.path(DATA, "store"));
    const layer = JSON.parse(store.readBlob(store.layout(id).read()[0].digest)).layers.at(-1);
    const archive = gunzipSync(store.readBlob(layer.digest));
    archive.write("AAAAAAAA", archive.indexOf('"ciphertext"') + 20);
    const layers = [{ ...layer, ...(await store.putBlob(gzipSync(archive), layer.mediaType)) }];
    const opening = goSecretValues(store, { manifest: { layers } }, { env: { HOME: machine.path("home") } });
    await expect(opening).rejects.toMatchObject({ code: "CORRUPT" });
  });

  describeWith(["registry", "skopeo"], "in a registry", () => {
    test("it opens by reference", async () => {
      const machine = restored();
      const image = `${services.registry}/${uniqueName("go")}:cp-2`;
      const copy = ["--insecure-policy", "copy", "--dest-tls-verify=false"];
      await runTool("skopeo", [...copy, `oci:${machine.path(DATA, "store", id)}:cp-2`, `docker://${image}`]);
      rmSync(machine.path(DATA, "store"), { recursive: true });
      await machine.json(["open", image, "copy"]);
      expect(filesIn(machine.path("copy"))).toEqual(files(trees["cp-2"]));
    });
  });
});
