import type { ErrorCode } from "../errors.ts";
import { type FolderLists, type ListJob, listFolders } from "./list-folders.ts";
import type { PackedShard, PackJob } from "./pack.ts";
import { type Survey, type SurveyJob, surveyShards } from "./survey.ts";
import type { UnpackedShard, UnpackJob } from "./unpack.ts";

/** The work that can run on a worker thread: each kind's job and result. */
export interface Tasks {
  list: { job: ListJob; result: FolderLists };
  pack: { job: PackJob; result: PackedShard };
  survey: { job: SurveyJob; result: Survey };
  unpack: { job: UnpackJob; result: UnpackedShard };
}

export type TaskKind = keyof Tasks;
export type Task = { [Kind in TaskKind]: { kind: Kind; job: Tasks[Kind]["job"] } }[TaskKind];
export type TaskResult = Tasks[TaskKind]["result"];

/** `stop` holds 1 once the task should give up. */
export type WorkerRequest = Task & { stop: Int32Array };
export type WorkerReply =
  { result: TaskResult } | { error: { code: ErrorCode; message: string; hint: string | undefined } };

export async function runTask(task: Task, checkAborted: () => void): Promise<TaskResult> {
  switch (task.kind) {
    case "list":
      return listFolders(task.job);
    case "pack":
      return (await import("./pack.ts")).packShard(task.job, checkAborted);
    case "survey":
      return surveyShards(task.job);
    case "unpack":
      return (await import("./unpack.ts")).unpackShard(task.job, checkAborted);
  }
}
