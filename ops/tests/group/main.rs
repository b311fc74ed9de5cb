//! Tests of the real binary: processes on loopback, with data in temporary directories.

mod backup;
mod catch_up;
mod commands;
mod deployment;
mod differential;
mod drills;
mod etcd_api;
mod export;
mod failover;
mod format;
mod from_etcd;
mod gateway;
mod harness;
mod healing;
mod leases;
mod locks;
mod maintenance;
mod members;
mod native;
mod recover;
mod refusals;
mod rollback;
mod space;
mod stock_etcd;
mod succession;
mod watches;
