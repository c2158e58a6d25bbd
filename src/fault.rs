//! Failures of the cluster and its disks, as opposed to mistakes in a client's request.

use serde::{Deserialize, Serialize};

/// Keeps its type across RPC, so that a coordinator can act on what a replica saw.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    // The caller should exchange layouts with the replica and try again.
    #[error("the replica has a newer layout")]
    Fenced,
    #[error("the replica has an older layout")]
    Behind,

    // Trying again later may work.
    #[error("the node is unreachable")]
    Unreachable,
    #[error("the node did not answer in time")]
    Timeout,
    #[error("the node is still clearing rows from an earlier layout")]
    NotReady,
    #[error("too few replicas answered ({0})")]
    NoQuorum(Box<Fault>),
    #[error("the node is overloaded")]
    Overloaded,
    #[error("too many writers are contending for the same key")]
    Contended,
    #[error("the write may or may not have taken effect")]
    Undecided,
    #[error("no reachable node holds a good copy of a block")]
    BlockMissing,
    #[error("the node is shutting down")]
    Stopping,

    // An operator has to act.
    #[error("the cluster has no layout yet; run `carport layout assign` and `carport layout apply`")]
    NoLayout,
    #[error("the disk is full")]
    DiskFull,
    #[error("disk error: {0}")]
    Disk(String),
    #[error("corrupt data: {0}")]
    Corrupt(String),
    #[error("{0} is from a newer Carport; upgrade this node")]
    TooNew(String),
    #[error("{0}")]
    Refused(String),
}

impl Fault {
    /// For a step that failed after its operation took effect. `Contended` would say that it had not.
    pub fn after_effect(self) -> Fault {
        if self == Fault::Contended { Fault::Undecided } else { self }
    }

    /// The fault behind any quorum failures that wrap it.
    pub fn cause(&self) -> &Fault {
        match self {
            Fault::NoQuorum(inner) => inner.cause(),
            other => other,
        }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Fault::DiskFull,
            _ => Fault::Disk(error.to_string()),
        }
    }
}

pub type Result<T, E = Fault> = std::result::Result<T, E>;
