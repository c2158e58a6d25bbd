//! This node's S3 port, as operators see it.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result};
use crate::meter::Meters;

/// What the admin service knows of this node's S3 API.
pub struct S3Port {
    /// Where a client on this machine finds it, if it is served.
    pub endpoint: Option<String>,
    pub region: String,
    pub meters: Arc<Meters>,
}

/// Tells how S3 clients reach this node.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetEndpoint;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Endpoint {
    /// As seen from the node's own machine. Not set if the node serves no S3.
    pub endpoint: Option<String>,
    pub region: String,
}

impl Operation for GetEndpoint {
    const NAME: &'static str = "GetEndpoint";
    type Reply = Endpoint;

    async fn run(self, admin: &Admin) -> Result<Endpoint> {
        Ok(Endpoint { endpoint: admin.s3.endpoint.clone(), region: admin.s3.region.clone() })
    }
}
