//! Real servers on loopback, for outboxd's tests, demo, benchmark and fault runs.
//!
//! Everything that it starts ends with the process that started it, even if that one is killed.

mod api;
pub mod block_kit;
mod browser;
mod cluster;
pub mod faults;
pub mod hostile;
mod install;
mod load;
mod minio;
mod mysql;
mod portal;
mod postgres;
mod process;
mod proxy;
mod public;
mod receiver;
mod slack;
mod subscription;
pub mod upgrade;
mod wait;

pub use self::{
    api::{Api, Caller},
    browser::Browser,
    cluster::Cluster,
    install::{Install, Servers, pool, unique_name},
    minio::Minio,
    mysql::Mysql,
    portal::{Customer, Listeners, REACH_CUSTOMERS},
    postgres::Postgres,
    process::{MemoryWatch, Process, Scratch, free_port, output_of},
    proxy::Proxy,
    public::Public,
    receiver::{Receiver, Request},
    slack::{Message, Slack},
    subscription::{Subscription, covers},
    wait::{eventually, eventually_within, throughout},
};
