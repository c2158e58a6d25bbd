//! PostObject: an upload from a browser's form. Its fields become the headers of a PutObject.

use axum::response::Response;
use http::header::{CONTENT_LENGTH, HOST, LOCATION, REFERER, TRANSFER_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::utf8_percent_encode;

use super::put;
use crate::api::s3::auth::{CONTENT_SHA256, Integrity};
use crate::api::s3::call::Call;
use crate::api::s3::caller::Caller;
use crate::api::s3::error::{Code, Result, invalid_argument, not_implemented};
use crate::api::s3::form::{File, Form};
use crate::api::s3::payload::Unread;
use crate::api::s3::query::{COMPONENT, PATH};
use crate::api::s3::target::{Target, check_key};
use crate::api::s3::xml::Xml;
use crate::api::s3::{headers, retention, sse, tags, unsupported};
use crate::api::server::RequestBody;

/// `call` is the POST itself, and `signer` is who signed its form.
pub async fn object(
    call: Call<'_>,
    signer: Caller,
    form: &Form,
    mut file: File,
    body: RequestBody,
) -> Result<Response> {
    let key = form.field("key").filter(|key| !key.is_empty());
    let key = key.ok_or_else(|| Code::InvalidArgument.because("A form needs a field named key, before its file."))?;
    check_key(key)?;
    file.allowed_sizes = form.check_policy(&call.target.bucket, call.model.now())?;
    let headers = as_headers(form, &call.headers)?;
    unsupported::refuse(call.operation, &headers)?;

    let (caller, signed) = signer.unzip();
    let call = Call { caller, signed, headers, target: Target { key: key.into(), ..call.target }, ..call };
    let stored = put::object(&call, Unread { body, integrity: Integrity::Form(Box::new(file)) }).await?;
    Ok(acknowledge(&call, form, stored.into_parts().0.headers))
}

/// Of the request's own headers, which no policy covers, only those that say nothing about the object are kept.
fn as_headers(form: &Form, sent: &HeaderMap) -> Result<HeaderMap> {
    let owner = HeaderName::from_static(headers::EXPECTED_OWNER);
    let promises_safety = |name: &&str| sse::OWN.has(name) || retention::HEADERS.contains(name);
    if let Some(name) = sent.keys().map(HeaderName::as_str).find(promises_safety) {
        return Err(Code::InvalidArgument.because(format!("In a POST, {name} must be a field, and not a header.")));
    }
    let mut headers = HeaderMap::new();
    for name in [CONTENT_LENGTH, TRANSFER_ENCODING, HOST, REFERER, USER_AGENT, headers::FORWARDED_PROTO, owner] {
        headers.extend(sent.get(&name).map(|value| (name, value.clone())));
    }
    for (field, value) in form.fields() {
        let (name, value) = match field {
            "acl" => ("x-amz-acl", value.to_owned()),
            "tagging" => (tags::HEADER, tags_as_header(value)?),
            // A bucket's policy would take these at their word, and a form acts on neither.
            CONTENT_SHA256 | headers::COPY_SOURCE => return Err(not_implemented(format!("The field {field}"))),
            // To be refused like the header.
            _ if field.starts_with("if-") => (field, value.to_owned()),
            _ if field.starts_with("x-amz-") || field == "content-md5" || headers::STORED.contains(&field) => {
                (field, value.to_owned())
            }
            _ => continue,
        };
        let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(&value)) else {
            return Err(invalid_argument(field, &value, "is not valid as a header"));
        };
        headers.append(name, value);
    }
    Ok(headers)
}

fn tags_as_header(document: &str) -> Result<String> {
    let encode = |text| utf8_percent_encode(text, COMPONENT);
    let tags = tags::parse_document(document.as_bytes(), tags::MOST_ON_OBJECT)?;
    Ok(tags.iter().map(|(key, value)| format!("{}={}", encode(key), encode(value))).collect::<Vec<_>>().join("&"))
}

/// `stored` holds the headers that a PutObject would answer with.
fn acknowledge(call: &Call<'_>, form: &Form, stored: HeaderMap) -> Response {
    let Target { bucket, key } = &call.target;
    let etag = stored.get("etag").and_then(|etag| etag.to_str().ok()).unwrap_or_default();
    let mut location = format!("{}/{}", call.url().trim_end_matches('/'), utf8_percent_encode(key, PATH));
    let redirect = form.field("success_action_redirect").or(form.field("redirect"));
    // As on AWS, one that is no URL is ignored.
    let redirect = redirect.filter(|url| url.contains("://") && url.chars().all(|c| c.is_ascii_graphic()));
    let mut response = match (redirect, form.field("success_action_status")) {
        (Some(url), _) => {
            let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
            let [key, etag] = [key, etag].map(|text| utf8_percent_encode(text, COMPONENT));
            let joint = if url.contains('?') { '&' } else { '?' };
            location = format!("{url}{joint}bucket={bucket}&key={key}&etag={etag}{fragment}");
            headers::empty(StatusCode::SEE_OTHER)
        }
        (None, Some("201")) => {
            let mut xml = Xml::without_namespace("PostResponse");
            xml.text("Location", &location).text("Bucket", bucket).text("Key", key).text("ETag", etag);
            let mut response = xml.into_response();
            *response.status_mut() = StatusCode::CREATED;
            response
        }
        (None, Some("200")) => headers::empty(StatusCode::OK),
        (None, _) => headers::empty(StatusCode::NO_CONTENT),
    };
    response.headers_mut().extend(stored);
    headers::set(response.headers_mut(), LOCATION, location);
    response
}
