//! The command line.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroU64};

use clap::{Parser, ValueEnum};

#[derive(Parser)]
pub struct Args {
    /// Loopback addresses; connections are spread over them
    #[arg(long, value_delimiter = ',', required = true)]
    pub endpoints: Vec<SocketAddr>,
    /// An existing bucket
    #[arg(long)]
    pub bucket: String,
    /// Object size in bytes
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(16..))]
    pub size: u64,
    #[arg(long, default_value_t = 32)]
    pub connections: u32,
    /// Operations a second over all connections, in place of as many as they can do
    #[arg(long)]
    pub rate: Option<NonZeroU32>,
    /// Longest time for each phase
    #[arg(long, default_value_t = 5.0)]
    pub seconds: f64,
    /// End sooner if standard input does
    #[arg(long)]
    pub until_eof: bool,
    /// Most objects that the PUT phase writes
    #[arg(long, default_value_t = 10_000_000)]
    pub objects: u64,
    /// Phases that follow PUT
    #[arg(long, value_delimiter = ',', default_value = "get")]
    then: Vec<Phase>,
    /// Phases to run with no PUT before them
    #[arg(long, value_delimiter = ',', conflicts_with = "then")]
    only: Vec<Phase>,
    /// Keys start with this number in hexadecimal, and a slash [default: random]
    #[arg(long)]
    pub id: Option<u64>,
    /// How many objects earlier runs with this id, size and folders have written
    #[arg(long, default_value_t = 0, requires = "id")]
    pub existing: u64,
    /// Spread the keys evenly over this many folders
    #[arg(long)]
    pub folders: Option<NonZeroU64>,
    /// Server process ids, for CPU time per operation and peak memory
    #[arg(long, value_delimiter = ',')]
    pub pids: Vec<u32>,
    #[arg(long, env = "AWS_ACCESS_KEY_ID")]
    pub access_key: String,
    #[arg(long, env = "AWS_SECRET_ACCESS_KEY", hide_env_values = true)]
    pub secret_key: String,
    #[arg(long, env = "AWS_DEFAULT_REGION", default_value = "garage")]
    pub region: String,
}

impl Args {
    pub fn phases(&self) -> Vec<Phase> {
        if self.only.is_empty() { [&[Phase::Put], &self.then[..]].concat() } else { self.only.clone() }
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Phase {
    Put,
    /// A PUT over a random object, with the body that it has
    Replace,
    Get,
    Head,
    /// The first page of 1,000 keys
    List,
    /// A page of 1,000 keys from a random one on
    Seek,
    Delete,
    /// DeleteObjects, with 1,000 keys in each operation
    BatchDelete,
    /// Of every four operations, two write new objects, one overwrites any, and one deletes the oldest
    Churn,
}
