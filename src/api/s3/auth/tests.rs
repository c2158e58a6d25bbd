//! The requests and signatures here are the examples in Amazon S3's API reference.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use proptest::prelude::*;

use super::*;
use crate::api::s3::query::Query;
use crate::crdt::tests::seeded;
use crate::env::Time;

const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const CREDENTIAL: &str = "AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request";
const SIGNED_AT: Time = Time(1_369_353_600_000_000);
const EMPTY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const HOST: (&str, &str) = ("host", "examplebucket.s3.amazonaws.com");

struct Example {
    method: &'static str,
    uri: String,
    headers: HeaderMap,
}

impl Example {
    fn signed(method: &'static str, uri: &str, payload: &str, more: &[(&str, &str)], signature: &str) -> Self {
        let mut pairs = [more, &[("x-amz-content-sha256", payload), ("x-amz-date", "20130524T000000Z")]].concat();
        pairs.sort();
        let names = pairs.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let authorization =
            format!("AWS4-HMAC-SHA256 Credential={CREDENTIAL},SignedHeaders={names},Signature={signature}");
        let example = Self { method, uri: uri.into(), headers: HeaderMap::new() }.with("authorization", &authorization);
        pairs.iter().fold(example, |example, (name, value)| example.with(name, value))
    }

    fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.parse::<HeaderName>().unwrap(), value.as_bytes().try_into().unwrap());
        self
    }

    fn verify_with(&self, verifier: &Verifier, secret: &str, now: Time) -> Result<Chain> {
        let (path, query) = self.uri.split_once('?').unwrap_or((&self.uri, ""));
        let query = Query::parse(query)?;
        let claim = Claim::parse(&self.headers, &query)?.ok_or(Code::AccessDenied)?;
        claim.check_time(now)?;
        let request = Received { method: &self.method.parse().unwrap(), path, query: &query, headers: &self.headers };
        Ok(verifier.verify(request, &claim, secret)?.chain(&claim))
    }

    fn refusal_at(&self, now: Time) -> Option<Code> {
        self.verify_with(&Verifier::default(), SECRET, now).err().map(|error| error.code())
    }

    fn refusal(&self) -> Option<Code> {
        self.refusal_at(SIGNED_AT)
    }
}

fn get_object() -> Example {
    let signature = "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
    Example::signed("GET", "/test.txt", EMPTY, &[HOST, ("range", "bytes=0-9")], signature)
}

fn presigned() -> Example {
    let uri = format!(
        "/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={}&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400\
         &X-Amz-SignedHeaders=host&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404",
        CREDENTIAL.replace('/', "%2F")
    );
    Example { method: "GET", uri, headers: HeaderMap::new() }.with(HOST.0, HOST.1)
}

#[test]
fn the_published_signatures_verify() {
    let put = |path| {
        let headers = [HOST, ("date", "Fri, 24 May 2013 00:00:00 GMT"), ("x-amz-storage-class", "REDUCED_REDUNDANCY")];
        let payload = "44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072";
        Example::signed(
            "PUT",
            path,
            payload,
            &headers,
            "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd",
        )
    };
    let get = |uri, signature| Example::signed("GET", uri, EMPTY, &[HOST], signature);
    for example in [
        get_object(),
        presigned(),
        put("/test%24file.text"),
        put("/test$file.text"),
        get("/?lifecycle", "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543"),
        get("/?prefix=J&max-keys=2", "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"),
    ] {
        assert_eq!(example.refusal(), None, "{}", example.uri);
    }
}

#[test]
fn any_change_to_a_signed_request_is_refused() {
    for example in [
        Example { method: "DELETE", ..get_object() },
        Example { uri: "/other.txt".into(), ..get_object() },
        Example { uri: "/test.txt?acl".into(), ..get_object() },
        Example { uri: presigned().uri.replace("86400", "86401"), ..presigned() },
        get_object().with("range", "bytes=0-10"),
        get_object().with("x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
        presigned().with("host", "other"),
    ] {
        assert_eq!(example.refusal(), Some(Code::SignatureDoesNotMatch), "{}", example.uri);
    }
    assert_eq!(get_object().with("x-amz-meta-added", "1").refusal(), Some(Code::AccessDenied));
    assert_eq!(presigned().with("x-amz-copy-source", "b/k").refusal(), Some(Code::AccessDenied));
}

#[test]
fn a_cached_key_does_not_outlive_its_secret() {
    let verifier = Verifier::default();
    assert!(get_object().verify_with(&verifier, SECRET, SIGNED_AT).is_ok());
    assert!(get_object().verify_with(&verifier, "changed", SIGNED_AT).is_err());
    assert_eq!(verifier.keys.read().len(), 1);
}

#[test]
fn a_signature_is_valid_only_for_its_time() {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    assert_eq!(get_object().refusal_at(SIGNED_AT + minutes(15)), None);
    assert_eq!(get_object().refusal_at(SIGNED_AT + minutes(16)), Some(Code::RequestTimeTooSkewed));
    assert_eq!(get_object().refusal_at(SIGNED_AT - minutes(16)), Some(Code::RequestTimeTooSkewed));
    assert_eq!(presigned().refusal_at(SIGNED_AT + minutes(24 * 60)), None);
    assert_eq!(presigned().refusal_at(SIGNED_AT + minutes(24 * 60 + 1)), Some(Code::AccessDenied));
    assert_eq!(presigned().refusal_at(SIGNED_AT - minutes(16)), Some(Code::AccessDenied));
}

/// The chain and the body of the example of 66,560 bytes in signed chunks.
fn chunked_example(with_trailer: bool) -> (Chain, Vec<u8>) {
    let mut headers = vec![
        ("host", "s3.amazonaws.com"),
        ("content-encoding", "aws-chunked"),
        ("x-amz-decoded-content-length", "66560"),
        ("x-amz-storage-class", "REDUCED_REDUNDANCY"),
    ];
    let (payload, [seed, first, second, last], trailer) = if with_trailer {
        headers.push(("x-amz-trailer", "x-amz-checksum-crc32c"));
        let signatures = [
            "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
            "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
            "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
            "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
        ];
        let trailer = "x-amz-checksum-crc32c:sOO8/Q==\r\n\
                       x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";
        ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER", signatures, trailer)
    } else {
        headers.push(("content-length", "66824"));
        let signatures = [
            "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
            "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
            "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
            "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
        ];
        ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", signatures, "")
    };
    let example = Example::signed("PUT", "/examplebucket/chunkObject.txt", payload, &headers, seed);
    let (large, small) = ("a".repeat(65536), "a".repeat(1024));
    let body = format!(
        "10000;chunk-signature={first}\r\n{large}\r\n400;chunk-signature={second}\r\n{small}\r\n\
         0;chunk-signature={last}\r\n{trailer}\r\n"
    );
    (example.verify_with(&Verifier::default(), SECRET, SIGNED_AT).unwrap(), body.into_bytes())
}

/// Feeds the body in pieces whose sizes cycle through `sizes`.
fn decode(chain: Option<Chain>, body: &[u8], sizes: &[usize]) -> Result<(Vec<u8>, Option<Trailer>), Code> {
    let (mut decoder, mut rest, mut data) = (Decoder::new(chain), Bytes::copy_from_slice(body), Vec::new());
    for &size in sizes.iter().cycle() {
        if rest.is_empty() {
            break;
        }
        let mut input = rest.split_to(size.min(rest.len()));
        while let Some(piece) = decoder.decode(&mut input).map_err(|error| error.code())? {
            data.extend_from_slice(&piece);
        }
    }
    Ok((data, decoder.finish().map_err(|error| error.code())?))
}

fn crc32c_trailer() -> Option<Trailer> {
    Some(Trailer { name: "x-amz-checksum-crc32c".into(), value: "sOO8/Q==".into() })
}

#[test]
fn a_trailer_must_be_signed_if_the_chunks_are() {
    let (chain, body) = chunked_example(true);
    let body = String::from_utf8(body).unwrap();
    let outcome = |body: &str| decode(Some(chain.clone()), body.as_bytes(), &[4096]).map(|(_, trailer)| trailer);
    assert_eq!(outcome(&body.replace("Q==\r\n", "Q==\n\r\n")), Ok(crc32c_trailer()), "as minio-go sends it");
    assert_eq!(outcome(&body.replace("sOO8", "AAAA")), Err(Code::SignatureDoesNotMatch));
    assert_eq!(outcome(body.split("x-amz-trailer-signature").next().unwrap()), Err(Code::MalformedTrailerError));
}

#[test]
fn bad_framing_is_refused() {
    let (long_header, long_trailer) = ("0".repeat(300), format!("0\r\na:{}", "b".repeat(2000)));
    for (body, code) in [
        ("", Code::IncompleteBody),
        ("3\r\nabc\r\n", Code::IncompleteBody),
        ("3\r\nabcd\r\n0\r\n\r\n", Code::InvalidRequest),
        ("3\nabc\r\n0\r\n\r\n", Code::InvalidRequest),
        ("+3\r\nabc\r\n0\r\n\r\n", Code::InvalidRequest),
        ("10000000000000000\r\n", Code::InvalidRequest),
        ("0;chunk-signature=00\r\n\r\n", Code::InvalidRequest),
        (&long_header, Code::InvalidRequest),
        (&long_trailer, Code::MalformedTrailerError),
        ("0\r\na:1\r\nb:2\r\n\r\n", Code::MalformedTrailerError),
    ] {
        for size in [1, 4096] {
            assert_eq!(decode(None, body.as_bytes(), &[size]), Err(code), "{body:.30}");
        }
    }
    assert_eq!(decode(Some(chunked_example(false).0), b"0\r\n\r\n", &[9]), Err(Code::InvalidRequest));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn signed_chunks_decode_at_any_split(with_trailer: bool, sizes in prop::collection::vec(1..120usize, 1..8)) {
        let (chain, body) = chunked_example(with_trailer);
        let trailer = crc32c_trailer().filter(|_| with_trailer);
        prop_assert_eq!(decode(Some(chain), &body, &sizes), Ok((vec![b'a'; 66560], trailer)));
    }

    #[test]
    fn unsigned_chunks_decode_at_any_split(
        chunks in prop::collection::vec("[0a\r\n]{1,40}", 0..6),
        sizes in prop::collection::vec(1..20usize, 1..8),
    ) {
        let framed: String = chunks.iter().map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect();
        let body = framed + "0\r\nX-Amz-Checksum-Crc32c: sOO8/Q==\r\n\r\n";
        prop_assert_eq!(decode(None, body.as_bytes(), &sizes), Ok((chunks.concat().into_bytes(), crc32c_trailer())));
    }

    #[test]
    fn a_damaged_or_cut_signed_body_is_refused(near_start: bool, offset in 0..1400usize, bit in 0..8) {
        let (chain, mut body) = chunked_example(false);
        let at = if near_start { offset } else { body.len() - 3 - offset };
        prop_assert!(decode(Some(chain.clone()), &body[..at], &[4096]).is_err());
        body[at] ^= 1u8 << bit;
        prop_assert!(decode(Some(chain), &body, &[4096]).is_err());
    }

    #[test]
    fn a_mangled_authorization_never_verifies(at in 0..190usize, removed in 1..30usize, inserted in "[!/=;é]{0,3}") {
        let original = get_object().headers["authorization"].to_str().unwrap().to_owned();
        let mangled = format!("{}{inserted}{}", &original[..at], &original[(at + removed).min(original.len())..]);
        // The caller looks the secret up by the key's id, so that is not checked here.
        let scope_intact = mangled.starts_with("AWS4-HMAC-SHA256 Credential=") && mangled.ends_with(&original[48..]);
        prop_assert!(scope_intact || get_object().with("authorization", &mangled).refusal().is_some());
    }
}
