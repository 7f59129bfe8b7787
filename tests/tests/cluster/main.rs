//! Tests on real servers, through real sidecars. One binary, so that most share one cluster.

mod scenarios;
