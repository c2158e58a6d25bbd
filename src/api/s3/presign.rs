//! Makes presigned links for reading an object.

use std::time::Duration;

use aws_sigv4::sign::v4;
use http::Uri;
use percent_encoding::utf8_percent_encode;
use sha2::{Digest, Sha256};

use super::auth::{ALGORITHM, MAX_LIFETIME};
use super::query::{COMPONENT, PATH};
use crate::env::Time;
use crate::model::AccessKey;

const LIFETIMES: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=MAX_LIFETIME;

pub struct Link<'a> {
    pub endpoint: &'a str,
    pub region: &'a str,
    pub bucket: &'a str,
    pub key: &'a str,
    pub lifetime: Duration,
}

/// The link, or what is wrong with the request for it.
pub fn url(link: &Link<'_>, signer: &AccessKey, now: Time) -> Result<String, &'static str> {
    if !LIFETIMES.contains(&link.lifetime) {
        return Err("a link must last from 1 second to 7 days");
    }
    if link.key.split('/').any(|segment| matches!(segment, "." | "..")) {
        return Err("a link cannot name a key with a `.` or `..` between slashes, since browsers remove those");
    }
    let (scheme, host) =
        origin(link.endpoint).ok_or("the endpoint must be like https://s3.example.com, with no path")?;
    let path = format!("/{}/{}", utf8_percent_encode(link.bucket, COMPONENT), utf8_percent_encode(link.key, PATH));
    let timestamp = humantime::format_rfc3339_seconds(now.into()).to_string().replace(['-', ':'], "");
    let scope = format!("{timestamp:.8}/{}/s3/aws4_request", link.region);
    let credential = utf8_percent_encode(&format!("{}/{scope}", signer.id), COMPONENT).to_string();
    // In the sorted order of a canonical query.
    let query = format!(
        "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={credential}&X-Amz-Date={timestamp}&X-Amz-Expires={}\
         &X-Amz-SignedHeaders=host",
        link.lifetime.as_secs()
    );
    let request = hex::encode(Sha256::digest(format!("GET\n{path}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD")));
    let signing_key = v4::generate_signing_key(signer.secret.reveal(), now.into(), link.region, "s3");
    let signed = format!("{ALGORITHM}\n{timestamp}\n{scope}\n{request}");
    let signature = v4::calculate_signature(signing_key, signed.as_bytes());
    Ok(format!("{scheme}://{host}{path}?{query}&X-Amz-Signature={signature}"))
}

/// The scheme, and the Host header as a browser would send it.
fn origin(endpoint: &str) -> Option<(&'static str, String)> {
    let uri: Uri = endpoint.trim().parse().ok()?;
    let (scheme, usual_port) = match uri.scheme_str()? {
        "http" => ("http", ":80"),
        "https" => ("https", ":443"),
        _ => return None,
    };
    let host = uri.authority()?.as_str().to_ascii_lowercase();
    let is_bare = uri.path() == "/" && uri.query().is_none() && !host.contains('@');
    is_bare.then(|| (scheme, host.strip_suffix(usual_port).unwrap_or(&host).into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_is_signed_as_a_browser_sends_it() {
        assert_eq!(origin("https://S3.Example:443/"), Some(("https", "s3.example".into())));
        assert_eq!(origin("http://[::1]:443"), Some(("http", "[::1]:443".into())));
        for endpoint in ["s3.example", "ftp://s3.example", "http://s3.example/path", "http://me@s3.example", ""] {
            assert_eq!(origin(endpoint), None, "{endpoint}");
        }
    }
}
