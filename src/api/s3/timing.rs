//! Counts and times each request under its operation.

use axum::response::Response;
use http::StatusCode;
use tokio::time::Instant;

use super::error::Result;
use super::route::Operation;
use crate::meter::{Meters, Outcome};

/// The name of requests that were answered before an operation was known.
#[derive(Debug)]
struct Other;

pub struct Timing {
    began: Instant,
    pub operation: Option<Operation>,
}

impl Timing {
    pub fn begin() -> Self {
        Self { began: Instant::now(), operation: None }
    }

    pub fn end(self, meters: &Meters, answer: &Result<Response>) {
        let outcome = match answer.as_ref().map_or_else(|error| error.status(), Response::status) {
            // Asking for a feature that we lack is no fault of the cluster's.
            status if status.is_client_error() || status == StatusCode::NOT_IMPLEMENTED => Outcome::Refused,
            status if status.is_server_error() => Outcome::Failed,
            _ => Outcome::Served,
        };
        match self.operation {
            Some(operation) => meters.record(1 + operation as usize, operation, outcome, self.began.elapsed()),
            None => meters.record(0, Other, outcome, self.began.elapsed()),
        }
    }
}
