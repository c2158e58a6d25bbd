//! The OpenAPI document, made from the list of operations and their types.

use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::transfer::Ticket;
use crate::api::admin::{Entry, Health, OPERATIONS, ObjectInfo};

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| {
        settings.definitions_path = "/components/schemas".into();
    });
    let schemas = &mut settings.into_generator();
    let mut paths = other_paths(schemas);
    paths.extend(OPERATIONS.iter().map(|entry| (format!("/v1/{}", entry.name), operation(entry, schemas))));
    let error = json!({ "type": "object", "properties": { "error": { "type": "string" } }, "required": ["error"] });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Carport admin API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "responses": {
                "Error": {
                    "description": "After a 4xx nothing has changed. After a 5xx a change may or may not take effect.",
                    "content": { "application/json": { "schema": error } },
                },
            },
        },
    })
}

fn operation(entry: &Entry, schemas: &mut SchemaGenerator) -> Value {
    let mut request = (entry.request)(schemas);
    let mut post = json!({
        "operationId": entry.name,
        "description": request.remove("description").unwrap_or(entry.name.into()),
        "responses": responses(as_json((entry.reply)(schemas))),
    });
    if request.get("properties").is_some() {
        request.insert("additionalProperties".into(), false.into());
        post["requestBody"] = json!({ "required": request.get("required").is_some(), "content": as_json(request) });
    }
    json!({ "post": post })
}

fn as_json(schema: Schema) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn responses(content: Value) -> Value {
    json!({
        "200": { "description": "Done.", "content": content },
        "default": { "$ref": "#/components/responses/Error" },
    })
}

fn other_paths(schemas: &mut SchemaGenerator) -> Map<String, Value> {
    let object = ["bucket", "key"]
        .map(|name| json!({ "name": name, "in": "query", "required": true, "schema": { "type": "string" } }));
    let (health, bytes) = (as_json(schemas.subschema_for::<Health>()), json!({ "application/octet-stream": {} }));
    let paths = [
        (
            "/health",
            json!({ "get": {
                "operationId": "Health",
                "description": "Tells whether this node can reach a quorum of every partition.",
                "security": [],
                "responses": {
                    "200": { "description": "Healthy or degraded.", "content": health },
                    "503": { "description": "Unavailable.", "content": health },
                },
            }}),
        ),
        (
            "/metrics",
            json!({ "get": {
                "operationId": "Metrics",
                "description": "This node's metrics, for Prometheus. The metrics token opens it too.",
                "responses": responses(json!({ "text/plain": {} })),
            }}),
        ),
        (
            "/v1/object",
            json!({
                "parameters": object,
                "get": {
                    "operationId": "DownloadObject",
                    "description": "Sends an object as an attachment.",
                    "responses": responses(bytes.clone()),
                },
                "put": {
                    "operationId": "UploadObject",
                    "description": "Stores an object of up to 5 GiB, with the request's Content-Type.",
                    "requestBody": { "required": true, "content": bytes },
                    "responses": responses(as_json(schemas.subschema_for::<ObjectInfo>())),
                },
            }),
        ),
        (
            "/v1/object/ticket",
            json!({ "parameters": object, "post": {
                "operationId": "IssueTicket",
                "description": "Makes a short-lived link with which a browser can download an object.",
                "responses": responses(as_json(schemas.subschema_for::<Ticket>())),
            }}),
        ),
    ];
    paths.into_iter().map(|(path, item)| (path.into(), item)).collect()
}
