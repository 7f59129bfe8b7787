-- Scripts for Redis, which runs Lua 5.1.
std = "lua51"
read_globals = { "redis", "cjson", "ARGV", "body", "READS", "WRITES", "table.foreach" }
