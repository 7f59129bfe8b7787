//! Redis, or the server that `$REDIS_SERVER` names.

mod access;
mod clients;
mod commands;
mod differential;
mod eviction;
mod history;
mod life;
mod races;
mod trust;
mod wide;
