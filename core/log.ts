export const LOG_LEVELS = ["debug", "info", "warn", "error", "fatal"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The part of pino that we use, so that `watch` can show the same events as plain text. */
export type Log = Record<LogLevel, (fields: Record<string, unknown>, message: string) => void>;

/** One of the sidecar's lines in a log that it shares. It may begin in the middle of one of the workload's. */
export const SIDECAR_LINE = /\{"level":\d+,"time":\d+,[^\n]*?"name":"bento"[^\n]*\}\n/g;
