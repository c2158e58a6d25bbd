//! An operation with its type erased, so that RPC, HTTP and the OpenAPI document can all work from one list.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use schemars::{Schema, SchemaGenerator};

use super::protocol::{from_json, to_json};
use super::{Admin, Operation, Result};

pub struct Entry {
    pub name: &'static str,
    /// From the JSON of the request to that of the reply.
    pub run: for<'a> fn(&'a Admin, &'a str) -> BoxFuture<'a, Result<String>>,
    /// What is wrong with the JSON of a request.
    pub check: fn(&str) -> std::result::Result<(), String>,
    pub request: fn(&mut SchemaGenerator) -> Schema,
    pub reply: fn(&mut SchemaGenerator) -> Schema,
}

pub const fn entry<O: Operation>() -> Entry {
    Entry {
        name: O::NAME,
        run: |admin, json| async move { to_json(&from_json::<O>(json)?.run(admin).await?) }.boxed(),
        check: |json| {
            let parsed = serde_path_to_error::deserialize::<_, O>(&mut serde_json::Deserializer::from_str(json));
            parsed.map(drop).map_err(|error| error.to_string())
        },
        request: O::json_schema,
        reply: SchemaGenerator::subschema_for::<O::Reply>,
    }
}

impl Entry {
    /// By the convention that names follow.
    pub fn is_read(&self) -> bool {
        self.name.starts_with("Get") || self.name.starts_with("List")
    }
}
