//! Errors as the admin port sends them.

use axum::Extension;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::WWW_AUTHENTICATE;

use super::json_text;
use crate::api::admin::Error;
use crate::api::server::Overloaded;
use crate::fault::Fault;
use crate::model;

#[derive(Clone)]
pub struct Refusal {
    status: StatusCode,
    message: String,
}

pub type Result<T> = std::result::Result<T, Refusal>;

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

/// For the log, where a client's text must stay on its line.
impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.message.escape_debug().fmt(f)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = json_text(serde_json::json!({ "error": self.message }).to_string());
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Extension(self), body).into_response()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Fault(fault) => match fault.cause() {
                Fault::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
                Fault::Disk(_) | Fault::Corrupt(_) | Fault::TooNew(_) => StatusCode::INTERNAL_SERVER_ERROR,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
        };
        Self::new(status, error.to_string())
    }
}

impl From<model::Error> for Refusal {
    fn from(error: model::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Error::from(fault).into()
    }
}

impl From<Overloaded> for Refusal {
    fn from(Overloaded: Overloaded) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the admin port is busy; try again")
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}

impl From<PathRejection> for Refusal {
    fn from(rejection: PathRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}
