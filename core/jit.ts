interface Runtime {
  Bun?: { unsafe: { setJITPolicy?(scale: number): void } };
}

/** Makes Bun run this thread's code `scale` times as long before it compiles it. Node has no such setting. */
export function delayJit(scale: number): void {
  (globalThis as Runtime).Bun?.unsafe.setJITPolicy?.(scale);
}
