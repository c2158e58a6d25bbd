//! Counts and times each request under its operation.

use axum::response::Response;
use http::StatusCode;
use tokio::time::Instant;

use super::error::Result;
use super::route::Operation;
use crate::meter::{Meters, Outcome};

/// Requests that have no operation. Their meters come before those of the operations.
#[derive(Clone, Copy, Debug)]
enum Unrouted {
    /// Answered before an operation was known.
    Other,
    Website,
}

const FIRST_OPERATION: usize = Unrouted::Website as usize + 1;

pub struct Timing {
    began: Instant,
    pub operation: Option<Operation>,
}

impl Timing {
    pub fn begin() -> Self {
        Self { began: Instant::now(), operation: None }
    }

    pub fn end(self, meters: &Meters, answer: &Result<Response>) {
        let outcome = outcome(answer.as_ref().map_or_else(|error| error.status(), Response::status));
        match self.operation {
            Some(name) => meters.record(FIRST_OPERATION + name as usize, name, outcome, self.began.elapsed()),
            None => meters.record(Unrouted::Other as usize, Unrouted::Other, outcome, self.began.elapsed()),
        }
    }

    pub fn end_visit(self, meters: &Meters, status: StatusCode) {
        meters.record(Unrouted::Website as usize, Unrouted::Website, outcome(status), self.began.elapsed());
    }
}

fn outcome(status: StatusCode) -> Outcome {
    // Asking for a feature that we lack is no fault of the cluster's.
    if status.is_client_error() || status == StatusCode::NOT_IMPLEMENTED {
        Outcome::Refused
    } else if status.is_server_error() {
        Outcome::Failed
    } else {
        Outcome::Served
    }
}
