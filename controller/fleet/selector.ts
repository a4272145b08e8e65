import { BentoError } from "../../core/errors.ts";

const REQUIREMENT = /^(!?)([^\s=!,]+)(?:\s*(==?|!=)\s*([^=!]*))?$/;

/** Parses `KEY`, `!KEY`, `KEY=VALUE` and `KEY!=VALUE`, separated by commas. All must hold. */
export function parseSelector(text: string): (labels: Readonly<Record<string, string>>) => boolean {
  const tests = text.split(",").map((part) => {
    const [, not, key, operator, wanted] = REQUIREMENT.exec(part.trim()) ?? [];
    if (key === undefined || (not && operator)) {
      throw new BentoError("USAGE", `${JSON.stringify(text)} is not a selector`, {
        hint: "Write KEY, !KEY, KEY=VALUE or KEY!=VALUE, with commas between several.",
      });
    }
    return (labels: Readonly<Record<string, string>>): boolean => {
      const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
      const holds = operator ? value === wanted : value !== undefined;
      return not || operator === "!=" ? !holds : holds;
    };
  });
  return (labels) => tests.every((test) => test(labels));
}
