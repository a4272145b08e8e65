import * as z from "zod/mini";

/** Where the next read of a workload's log starts. */
export const logPositionSchema = z.object({ next: z.int().check(z.gte(0)) });
