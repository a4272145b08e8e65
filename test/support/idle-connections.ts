/**
 * For a server inside a test's process. Tests block the event loop for seconds, after which Node's default would
 * reset an idle connection on which the next request is already waiting.
 */
export const KEEP_IDLE_CONNECTIONS = { keepAliveTimeout: 0 };
