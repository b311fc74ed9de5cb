//! Tests of the real binary: processes on loopback, with data in temporary directories.

mod backup;
mod catch_up;
mod commands;
mod etcd_api;
mod export;
mod failover;
mod format;
mod harness;
mod healing;
mod refusals;
mod rollback;
mod space;
mod stock_etcd;
