// File capabilities are an extended attribute, which no `node:` API reads. The engine in a sandbox can call libc.
import { BentoError } from "../errors.ts";
import { encodeName } from "../fs/names.ts";
import { loadLibc } from "../libc.ts";

export const CAPABILITY_ATTRIBUTE = "security.capability";

export interface Capabilities {
  /** In base64. Paths are relative to the root. */
  read(path: string): string | undefined;
  write(path: string, value: string): void;
}

interface Calls {
  lgetxattr(path: Buffer, name: Buffer, value: Buffer, size: number): number;
  lsetxattr(path: Buffer, name: Buffer, value: Buffer, size: number, flags: number): number;
}

const cString = (text: string): Buffer => encodeName(`${text}\0`);

export async function loadCapabilities(): Promise<Capabilities> {
  const loaded = await loadLibc<Calls>({
    lgetxattr: { args: ["ptr", "ptr", "ptr", "u32"], returns: "i32" },
    lsetxattr: { args: ["ptr", "ptr", "ptr", "u32", "i32"], returns: "i32" },
  });
  if (!loaded) {
    throw new BentoError("USAGE", "This build cannot read file capabilities", {
      hint: "Use bento's standalone binary for glibc.",
    });
  }
  const libc = loaded.functions;
  const [name, room] = [cString(CAPABILITY_ATTRIBUTE), Buffer.alloc(64)];
  return {
    read(path) {
      const length = libc.lgetxattr(cString(`/${path}`), name, room, room.length);
      return length > 0 ? room.toString("base64", 0, length) : undefined;
    },
    write(path, value) {
      const bytes = Buffer.from(value, "base64");
      if (libc.lsetxattr(cString(`/${path}`), name, bytes, bytes.length, 0) === 0) return;
      throw new BentoError("IO", "A file's capabilities cannot be set here", {
        hint: "The sandbox needs CAP_SETFCAP.",
      });
    },
  };
}
