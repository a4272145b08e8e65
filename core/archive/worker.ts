import { parentPort } from "node:worker_threads";
import { BentoError, toBentoError } from "../errors.ts";
import { delayJit } from "../jit.ts";
import { runTask, type WorkerReply, type WorkerRequest } from "./tasks.ts";

async function answer(request: WorkerRequest): Promise<WorkerReply> {
  // Packing and unpacking keep every core busy in zlib and the kernel, so only their tightest loops are worth compiling.
  delayJit(request.kind === "pack" || request.kind === "unpack" ? 30 : 4);
  try {
    const result = await runTask(request, () => {
      if (Atomics.load(request.stop, 0) !== 0) throw new BentoError("ABORTED", "Interrupted");
    });
    return { result };
  } catch (error) {
    const { code, message, hint } = toBentoError(error);
    return { error: { code, message, hint } };
  }
}

parentPort?.on("message", async (request: WorkerRequest) => parentPort?.postMessage(await answer(request)));
