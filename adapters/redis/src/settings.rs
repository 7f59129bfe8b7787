//! The settings that a client may change through the proxy: those known to alter no command's effect, and to leave the
//! sidecar's own connections alone.

const HARMLESS: &str = "acl-pubsub-default acllog-max-len activedefrag activerehashing appendfsync appendonly \
    dynamic-hz hz list-compress-depth loglevel masterauth masteruser maxmemory maxmemory-eviction-tenacity \
    maxmemory-policy maxmemory-samples no-appendfsync-on-rewrite notify-keyspace-events primaryauth primaryuser \
    protected-mode rdb-save-incremental-fsync rdbcompression save set-max-intset-entries stop-writes-on-bgsave-error \
    tcp-keepalive timeout tracking-table-max-keys";

const HARMLESS_KINDS: &str = "active-defrag- active-expire- aof- auto-aof- commandlog- hash-max- latency- lazyfree- \
    lfu- list-max- repl- replica- set-max- shutdown- slave- slowlog- stream-node- tls- zset-max-";

pub(super) fn is_harmless(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    HARMLESS.split(' ').any(|known| name == known.as_bytes())
        || HARMLESS_KINDS.split(' ').any(|start| name.starts_with(start.as_bytes()))
}
