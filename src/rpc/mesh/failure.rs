//! Why a connection could not be made, in words for the operator.

use std::io;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::tls;
use crate::id::{ClusterId, NodeId};

/// Each reads as the end of "cannot connect to ADDRESS: ".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    // The node may just be down.
    #[error("the name does not resolve ({0})")]
    Unresolved(String),
    #[error("nothing is listening there; check that the node is running, and its rpc_bind_addr")]
    NotListening,
    #[error("no answer in time; check that the node is running, and that no firewall is in the way")]
    Silent,
    #[error("{0}")]
    Broken(String),
    #[error("this node is starting or stopping")]
    NotRunning,
    #[error("that is this node itself")]
    Myself,

    // An operator has to act.
    #[error("the other side does not speak Carport's RPC; check that the port is that of rpc_bind_addr")]
    NotCarport,
    #[error("rpc_secret differs; it must be the same on every node")]
    WrongSecret,
    #[error("the other side runs a Carport that is too new for this one; upgrade this one")]
    TooNew,
    #[error("the other side runs a Carport that is too old for this one; upgrade it")]
    TooOld,
    #[error(
        "node {node:.16} belongs to another cluster ({theirs}, and this is {ours}); to move it here, start it with empty directories"
    )]
    OtherCluster { node: NodeId, ours: ClusterId, theirs: ClusterId },
    #[error("another process has this node's id; if its metadata_dir is a copy, start it with empty directories")]
    Twin,
    #[error("the node there is {found}, not {expected}; correct the id, or leave it out")]
    WrongId { expected: NodeId, found: NodeId },
}

impl Failure {
    pub fn needs_operator(&self) -> bool {
        use Failure::*;
        !matches!(self, Unresolved(_) | NotListening | Silent | Broken(_) | NotRunning | Myself)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            _ if tls::is_wrong_secret(&error) => Failure::WrongSecret,
            io::ErrorKind::ConnectionRefused => Failure::NotListening,
            io::ErrorKind::InvalidData => Failure::NotCarport,
            io::ErrorKind::UnexpectedEof => Failure::Broken("the other side closed the connection".into()),
            _ => Failure::Broken(error.to_string()),
        }
    }
}

/// Of the failures at a name's addresses, the one that says the most.
pub fn most_telling(failures: impl IntoIterator<Item = Failure>) -> Failure {
    let rank = |failure: &Failure| (!failure.needs_operator(), *failure != Failure::Myself);
    failures.into_iter().min_by_key(rank).unwrap_or(Failure::NotListening)
}

/// Runs the dials to a name's addresses at once, and returns as soon as one succeeds.
pub async fn first_success<T>(
    dials: impl IntoIterator<Item = impl Future<Output = Result<T, Failure>>>,
) -> Result<T, Failure> {
    let (mut dials, mut failures) = (FuturesUnordered::from_iter(dials), Vec::new());
    while let Some(outcome) = dials.next().await {
        match outcome {
            Ok(reached) => return Ok(reached),
            Err(failure) => failures.push(failure),
        }
    }
    Err(most_telling(failures))
}
