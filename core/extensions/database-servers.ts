/** A program whose files are consistent only if they are all read at one instant. */
export interface DatabaseServer {
  name: string;
  /** Names that its directory holds. The first is the most telling one. */
  markers: [string, ...string[]];
  /** For markers that source code has as well. */
  holdsNoMore?: boolean;
  /** A `pre_save` hook that writes a consistent copy into the workspace. */
  dump?: string;
}

const SERVERS: DatabaseServer[] = [
  { name: "PostgreSQL", markers: ["pg_wal", "PG_VERSION"], dump: "pg_dumpall --file=postgres-dump.sql" },
  {
    name: "MySQL",
    markers: ["ibdata1"],
    dump: "mysqldump --all-databases --single-transaction --result-file=mysql-dump.sql",
  },
  { name: "MongoDB", markers: ["WiredTiger"], dump: "mongodump --archive=mongo-dump.archive" },
  { name: "Redis", markers: ["appendonly.aof.manifest"], dump: "redis-cli --rdb redis-dump.rdb" },
  { name: "etcd", markers: ["snap", "wal"], holdsNoMore: true, dump: "etcdctl snapshot save etcd-dump.db" },
  { name: "LevelDB or RocksDB", markers: ["CURRENT", "LOCK"] },
  { name: "Badger", markers: ["KEYREGISTRY", "MANIFEST"] },
  { name: "LMDB", markers: ["data.mdb", "lock.mdb"] },
  { name: "Elasticsearch", markers: ["node.lock", "_state"] },
  { name: "ClickHouse", markers: ["preprocessed_configs", "store"] },
  { name: "Prometheus", markers: ["chunks_head", "wal"] },
  { name: "Neo4j", markers: ["server_id", "databases", "transactions"] },
  { name: "Derby", markers: ["seg0", "service.properties"] },
];

const BY_MARKER = new Map(SERVERS.map((server) => [server.markers[0], server]));

/** The server whose data directory a folder with these names is. */
export function serverOf(names: string[]): DatabaseServer | undefined {
  for (const name of names) {
    const server = BY_MARKER.get(name);
    if (!server?.markers.every((marker) => names.includes(marker))) continue;
    if (!server.holdsNoMore || names.length === server.markers.length) return server;
  }
  return undefined;
}
