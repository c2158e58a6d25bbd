//! `POST /v1/{operation}`.

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use schemars::SchemaGenerator;
use serde_json::{Map, Value};

use super::{Audited, Context, Refusal, Result, json_text};
use crate::api::admin::{Entry, find_operation};

/// Room for the ids of hundreds of nodes, and small enough to need none of the server's memory budget.
const MOST_BYTES: usize = 32 << 10;

pub(super) async fn call(
    State(shared): Context,
    name: std::result::Result<Path<String>, PathRejection>,
    body: Body,
) -> Result<Response> {
    let Path(name) = name?;
    let Some(entry) = find_operation(&name) else {
        let message = format!("no operation is called {name:?}; /openapi.json lists them");
        return Err(Refusal::new(StatusCode::NOT_FOUND, message));
    };
    let body = axum::body::to_bytes(body, MOST_BYTES).await;
    let body = body.map_err(|_| Refusal::invalid("the body is incomplete, or larger than 32 KiB"))?;
    let (admin, request) = (shared.admin.clone(), arguments(entry, &body).map_err(Refusal::invalid)?);
    // A client that hangs up must not cut a change short.
    let reply = shared.admin.env.start(async move { Ok((entry.run)(&admin, &request).await) }).await??;
    Ok(((!entry.is_read()).then_some(Extension(Audited)), json_text(reply)).into_response())
}

/// The request's JSON as the operation reads it. A misspelt field is refused, since to ignore it would do
/// something other than was asked.
fn arguments(entry: &Entry, body: &[u8]) -> std::result::Result<String, String> {
    let fields = match body.trim_ascii() {
        b"" => Map::new(),
        text => match serde_json::from_slice(text).map_err(|error| format!("the body is not JSON: {error}"))? {
            Value::Object(fields) => fields,
            _ => return Err("the body must be a JSON object".into()),
        },
    };
    let schema = (entry.request)(&mut SchemaGenerator::default());
    let known = schema.get("properties").and_then(Value::as_object);
    if let Some(unknown) = fields.keys().find(|field| known.is_none_or(|known| !known.contains_key(*field))) {
        let known = known.map_or("none".into(), |known| Vec::from_iter(known.keys().cloned()).join(", "));
        return Err(format!("{} has no field {unknown:?}; it has {known}", entry.name));
    }
    let json = known.map_or(Value::Null, |_| Value::Object(fields)).to_string();
    // The place refers to the text that was just made, which the client never saw.
    let without_place = |why: String| why.rsplit_once(" at line ").map_or(why.clone(), |(why, _)| why.into());
    (entry.check)(&json).map_err(without_place).map(|()| json)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::admin::OPERATIONS;

    #[test]
    fn every_operation_takes_an_object_and_says_which_field_it_misses() {
        for entry in OPERATIONS {
            let outcome = arguments(entry, b"{}");
            assert!(outcome.as_ref().err().is_none_or(|why| why.starts_with("missing field")), "{outcome:?}");
            assert_eq!(arguments(entry, b" \n"), outcome);
            assert!(arguments(entry, br#"{"invented": 1}"#).unwrap_err().contains("has no field \"invented\""));
        }
    }
}
