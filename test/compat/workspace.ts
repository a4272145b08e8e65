import { writeTree } from "../support/tree.ts";
import { ROOT } from "./machine.ts";

/** Made up, and in two parts so that scanners leave this file alone. */
export const TOKEN = `ghp_${"x7Kq2mVb9RtL4nWz8YcD3fHs6JpA1eGu5oTi"}`;
export const SESSION = "3f0c9a52-6d1e-4b7a-9c34-8e2f5a71d6b0";

/** Writes `app`, a small git repository with dependencies, a token and a Claude Code session. */
export async function writeApp(machine, more = {}) {
  const cwd = `${ROOT}/app`;
  const turn = (type, uuid, content) =>
    `${JSON.stringify({ type, uuid, sessionId: SESSION, cwd, timestamp: "2026-01-05T10:00:00Z", message: { role: type, content } })}\n`;
  writeTree(machine.path("home"), {
    [`.claude/projects/${cwd.replaceAll("/", "-")}/${SESSION}.jsonl`]:
      turn("user", "u1", "Add a greeting") + turn("assistant", "a1", [{ type: "text", text: "Done." }]),
  });
  writeTree(machine.path("app"), {
    "package.json": '{"name": "app"}\n',
    "CLAUDE.md": "Keep it short.\n",
    ".claude/notes.md": "The greeting is in src.\n",
    ".gitignore": "node_modules\n.env\nconfig.js\n",
    "src/naïve.js": "one\n",
    "run.sh": { content: "#!/bin/sh\n", mode: 0o755 },
    "node_modules/a/index.js": "a\n",
    "config.js": `export const token = "${TOKEN}";\n`,
    ...more,
  });
  const git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com"];
  await machine.run([...git, "init", "--quiet", "--template=", "--initial-branch=main"], { cwd: "app" });
  await machine.run([...git, "add", "src", "package.json"], { cwd: "app" });
  await machine.run([...git, "commit", "--quiet", "-m", "Start"], { cwd: "app" });
}
