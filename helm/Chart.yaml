apiVersion: v2
name: rowhome
description: One region of a PostgreSQL, MariaDB or Redis database that takes writes everywhere
type: application
version: 0.1.0
appVersion: "0.1.0"
# The database is an init container that keeps running, which older versions lack.
kubeVersion: ">=1.29.0-0"
keywords: [postgresql, mariadb, mysql, redis, valkey, multi-region, replication]
