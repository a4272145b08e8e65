// Only the standalone binary can call into libc, and only into glibc.

type CType = "i32" | "u32" | "i64" | "ptr";

export interface Libc<Functions> {
  functions: Functions;
  /** Of this thread's last call. */
  errno(): number;
}

/** Undefined where libc, or one of these functions, cannot be had. */
export async function loadLibc<Functions>(
  signatures: Record<keyof Functions, { args: CType[]; returns: CType }>,
): Promise<Libc<Functions> | undefined> {
  if (process.platform !== "linux" || !process.versions.bun) return undefined;
  try {
    // In a variable, so that neither the compiler nor the bundler looks for it.
    const ffi = "bun:ffi";
    const { dlopen, read } = await import(ffi);
    const { symbols } = dlopen("libc.so.6", { ...signatures, __errno_location: { returns: "ptr" } });
    const errnoAt = symbols.__errno_location();
    return { functions: symbols, errno: () => read.i32(errnoAt) };
  } catch {
    return undefined;
  }
}
