//! How operations travel. They are JSON even inside RPC, so that one definition serves every front end.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Admin;
use crate::env::Env;
use crate::fault::Fault;
use crate::id::NodeId;
use crate::model;
use crate::rpc::{Client, Method, PeerAddr, Request};

/// One thing that an operator can ask of a node. Its doc comments are its text in the OpenAPI document.
pub trait Operation: Serialize + DeserializeOwned + JsonSchema + Send + 'static {
    /// Starts with `Get` or `List` only if it changes nothing.
    const NAME: &'static str;
    type Reply: Serialize + DeserializeOwned + JsonSchema + Send;

    fn run(self, admin: &Admin) -> impl Future<Output = Result<Self::Reply>> + Send;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, but the cluster's state forbids it.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Fault(#[from] Fault),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl From<model::Error> for Error {
    fn from(error: model::Error) -> Self {
        use model::Error::{AccessKeyExists, BucketExists, BucketNotEmpty, NoSuchAccessKey, NoSuchBucket};
        match error {
            model::Error::Fault(fault) => Self::Fault(fault),
            NoSuchBucket | NoSuchAccessKey => Self::NotFound(error.to_string()),
            BucketExists { .. } | BucketNotEmpty | AccessKeyExists => Self::Conflict(error.to_string()),
            _ => Self::Invalid(error.to_string()),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    pub operation: String,
    pub json: String,
}

impl Request for Envelope {
    const METHOD: Method = Method::Admin;
    type Reply = Result<String>;
}

pub(super) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| Error::Invalid(format!("cannot encode a message: {error}")))
}

pub(super) fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    let mismatch = |error| format!("cannot read a message ({error}); use the same Carport version as the node");
    serde_json::from_str(json).map_err(|error| Error::Invalid(mismatch(error)))
}

/// Runs operations on a node from another process.
pub struct AdminClient(Client);

impl AdminClient {
    pub async fn connect(env: Env, peer: &PeerAddr, secret: [u8; 32]) -> Result<Self> {
        let client = Client::connect(env, &peer.addr, secret).await?;
        match (peer.id, client.node()) {
            (Some(wanted), found) if wanted != found => {
                Err(Error::NotFound(format!("the node at {} is {found:?}, not {wanted:?}", peer.addr)))
            }
            _ => Ok(Self(client)),
        }
    }

    pub fn node(&self) -> NodeId {
        self.0.node()
    }

    pub async fn call<O: Operation>(&self, operation: O) -> Result<O::Reply> {
        from_json(&self.0.call(&Envelope { operation: O::NAME.into(), json: to_json(&operation)? }).await??)
    }
}
