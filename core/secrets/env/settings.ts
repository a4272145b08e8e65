import { type EnvReference, readSettings, updateSettings } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { assertVariableName } from "./resolve.ts";
import { referenceReader } from "./sources.ts";

/** Sets a variable in bento.yaml to a value, or to a reference, which is validated but not resolved. */
export function setVariable(dir: string, name: string, entry: string | EnvReference): void {
  assertVariableName(name);
  if (typeof entry !== "string") referenceReader(entry);
  updateSettings(dir, (document) => document.setIn(["env", name], document.createNode(entry)));
}

export function unsetVariable(dir: string, name: string): void {
  const names = Object.keys(readSettings(dir)?.settings.env ?? {});
  if (!names.includes(name)) {
    throw new BentoError("NOT_FOUND", `No variable is named ${JSON.stringify(name)}`, {
      hint: "`bento env show` lists them.",
    });
  }
  updateSettings(dir, (document) => document.deleteIn(names.length === 1 ? ["env"] : ["env", name]));
}
