import { expect, test } from "vitest";
import { builds } from "../support/scratch.ts";
import { describeWith } from "../support/services.ts";
import { realTerminal } from "../support/terminal.ts";
import { workspace } from "./workspace.ts";

const terminal = (app, command) => realTerminal(app.machine, command, app.dir);

describeWith(["tmux"], "in a terminal", () => {
  test.each(["binary", "node"])("explore walks checkpoints, layers, files and diffs (%s)", async (build) => {
    const long = Array.from({ length: 50 }, (_, line) => `line ${line + 1}\n`).join("");
    const app = workspace({ "src/a.ts": "one\n", "src/long.txt": long, "logo.png": Buffer.of(0) });
    await app.json("save", "-m", "first");
    app.write({ "src/a.ts": "two\x1b[2J\n" });
    await app.json("save", "-m", "second");

    const { tmux, press } = terminal(app, `${builds[build].join(" ")} explore`);
    await press("", /> ● +cp-2, latest \(head\).*\n {2}○ +cp-1/);
    await press("d", /cp-1\.\.cp-2\n.*project: 1 modified\n> +M src\/a.ts/);
    await press("Enter", /-one\n\+two\\u001b\[2J/);
    await press("Left Left Down Enter", /Checkpoints > cp-1\n> project +3 files/);
    await press("Enter", /> src\/ +2 files\n {2}logo.png/);
    await press("Enter / l o n", /src\/\n> long.txt.*\n\n/);
    await press("Enter Enter G", /^.*long.txt\n41 line 41\n(.*\n)*50 line 50/);
    tmux("resize-window", "-x", "60", "-y", "6");
    await press("g", /^.*\n 1 line 1\n.*\n.*\n 4 line 4\n1\/50 /);
    await press("Escape", /\n> long.txt/);
    await press(build === "node" ? "C-c" : "q", /^exit 0\n echo/);
  });

  test("cat shows text without its control sequences", async () => {
    const app = workspace({ "a.txt": "one\r\n\x1b[2Jtwo\n" });
    await app.json("save");
    await terminal(app, `${builds.binary} cat cp-1 a.txt`).press("", /^one\n\\u001b\[2Jtwo\nexit 0/);
  });
});

test("without a terminal, explore says what to use", async () => {
  expect(await workspace().bento("explore")).toMatchObject({ code: 2, stderr: expect.stringContaining("bento list") });
});
