export const LOG_LEVELS = ["debug", "info", "warn", "error", "fatal"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The part of pino that we use, so that `watch` can show the same events as plain text. */
export type Log = Record<LogLevel, (fields: Record<string, unknown>, message: string) => void>;
