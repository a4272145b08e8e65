import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { uniqueName } from "./services.ts";

/** Runs a shell command in a real terminal, on a tmux server of its own. Afterwards it shows the exit code. */
export function realTerminal(machine, command, cwd = machine.root) {
  const options = { cwd, env: { ...machine.env, LANG: "C.UTF-8", SHELL: "/bin/sh" }, encoding: "utf8" };
  const socket = join(machine.root, uniqueName("tmux"));
  const tmux = (...args) => execFileSync("tmux", ["-S", socket, "-f", "/dev/null", ...args], options);
  tmux("new-session", "-d", "-x", "100", "-y", "12", `${command}; echo "exit $?"; stty -a | grep -o ' echo '; read _`);
  onTestFinished(() => void tmux("kill-session"));
  const screen = () => tmux("capture-pane", "-p");
  const shows = (expected) => expect.poll(screen, { timeout: 60_000 }).toMatch(expected);
  return {
    tmux,
    screen,
    shows,
    async press(keys, expected) {
      if (keys) tmux("send-keys", ...keys.split(" "));
      await shows(expected);
    },
    async enter(line, expected) {
      tmux("send-keys", "-l", `${line}\r`);
      await shows(expected);
    },
  };
}
