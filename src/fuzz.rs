//! The fuzz targets and their first inputs. `scripts/fuzz` runs them under libFuzzer.

use bytes::Bytes;

use crate::api::s3::fuzz as s3;
use crate::block::BlockRefs;
use crate::crdt::{Claim, Crdt, Register, Stamp};
use crate::env::Time;
use crate::fault::Fault;
use crate::id::{ClusterId, NodeId};
use crate::layout::{History, Role, Tracker};
use crate::model::Model;
use crate::rpc::Message;
use crate::rpc::frame::{Decoder, Frame, Kind};
use crate::store::{decode, encode};
use crate::table::Rules;
use crate::table::messages::{Digests, Read, Scan, Sums, Write};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target {
        name: "chunked",
        run: s3::chunked,
        seeds: || texts(&["\x035\r\nhello\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n"]),
    },
    Target { name: "authorisation", run: s3::authorisation, seeds: || texts(&SIGNED_REQUESTS) },
    Target {
        name: "ranges",
        run: s3::ranges,
        seeds: || texts(&["d\0\0\0\0\0\0\0bytes=10-19", "d\0\0\0\0\0\0\0bytes=-5"]),
    },
    Target { name: "xml", run: s3::xml, seeds: || texts(&[DOCUMENT]) },
    Target { name: "form", run: s3::form, seeds: || texts(&[FORM]) },
    Target { name: "policy", run: s3::policy, seeds: || texts(&[POLICY]) },
    Target { name: "frames", run: frames, seeds: frame_seeds },
    Target { name: "records", run: records, seeds: record_seeds },
];

const SIGNED_REQUESTS: [&str; 4] = [
    "/bucket/a%20b?acl\nhost:s3.test\nx-amz-date:20260101T000000Z\nx-amz-content-sha256:UNSIGNED-PAYLOAD\n\
     authorization:AWS4-HMAC-SHA256 Credential=key/20260101/region/s3/aws4_request, \
     SignedHeaders=host;x-amz-content-sha256;x-amz-date, Signature=00",
    "/a?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=key%2F20260101%2Fregion%2Fs3%2Faws4_request\
     &X-Amz-Date=20260101T000000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=00\nhost:bucket.s3.test",
    "/bucket/a?versionId=null\ndate:Thu, 01 Jan 2026 00:00:00 GMT\nx-amz-meta-a:b\nauthorization:AWS key:AA==",
    "/bucket/a?AWSAccessKeyId=key&Expires=2000000000&Signature=AA%3D%3D",
];
const DOCUMENT: &str =
    r#"<?xml version="1.0"?><Delete xmlns="n"><Object><Key>a&amp;&#13;<![CDATA[<]]></Key></Object><!--c--></Delete>"#;
const FORM: &str = "\x07--b\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\n${filename}\r\n\
    --b\r\nContent-Disposition: form-data; name=\"policy\"\r\n\r\ne30=\r\n\
    --b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a\"\r\n\r\ndata\r\n--b--\r\n";
const POLICY: &str = r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Principal":{"AWS":["*"]},"Action":"s3:Get*",
    "Resource":"arn:aws:s3:::bucket/*","Condition":{"IpAddress":{"aws:SourceIp":"192.0.2.0/24"}}}]}"#;

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

fn frames(input: &[u8]) {
    let read = |size: usize| {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        for mut piece in input.chunks(size) {
            while !piece.is_empty() {
                let Ok(frame) = decoder.decode(&mut piece) else { return frames };
                frames.extend(frame);
            }
        }
        frames
    };
    let (whole, split) = (read(usize::MAX), read(7));
    let written: Vec<u8> = whole.iter().flat_map(Frame::to_vec).collect();
    assert!(input.starts_with(&written), "a frame was misread");
    assert_eq!(whole.len(), split.len(), "the result depends on how the stream was split");
    for Frame { message, .. } in whole {
        drop((message.decode::<Fault>(), message.decode::<Read>(), message.decode::<Write>()));
        drop((message.decode::<Digests>(), message.decode::<History>()));
        for branch in message.decode::<Sums>().map(|sums| sums.branches).unwrap_or_default() {
            branch.children().into_iter().flatten().chain([branch]).for_each(|branch| drop(branch.places()));
        }
        if let Ok(Scan { grouping: Some(grouping), range, .. }) = message.decode() {
            assert!(grouping.group(&range.start).is_none_or(|group| range.start.starts_with(group)));
        }
    }
}

fn frame_seeds() -> Vec<Vec<u8>> {
    let message =
        Message { head: Bytes::from_static(&[0, 5, 1, 1, 2, 3, 4, 8]), payload: Bytes::from_static(b"block") };
    vec![Kind::ALL.into_iter().flat_map(|kind| Frame::new(kind, 1, message.clone()).to_vec()).collect()]
}

/// Reads the input as a row of every table, and as a layout.
fn records(input: &[u8]) {
    for rules in Model::schemas().into_iter().chain([Rules::of::<BlockRefs>()]) {
        (rules.position)(input);
        if let Ok(merged) = (rules.merge)(input, input) {
            assert_eq!((rules.merge)(&merged, input).ok(), Some(merged), "a merge in {} is not idempotent", rules.name);
        }
    }
    if let Some(mut history) = decode::<History>("a layout", input).ok().filter(|history| history.check(None).is_ok()) {
        history.merge(history.clone());
        assert!(Tracker::ALL.into_iter().all(|tracker| history.reached(tracker) <= history.fence().newest));
        assert!(history.replicas(0).iter().all(|node| history.nodes().contains(node)));
    }
}

fn record_seeds() -> Vec<Vec<u8>> {
    let mut history = History::default();
    let role = Role { zone: "zone".into(), capacity: Some(1 << 30), tags: Vec::new() };
    history.staging.roles.entry(NodeId::default()).or_default().set(Time(1), Some(role));
    if let Ok(version) = history.plan(Time(2), 1) {
        history.push(ClusterId::default(), version);
    }
    // Zeros are a valid value of nearly any type, if there are just enough of them.
    let live = encode(&Register::new(Stamp::default(), Some(()))).unwrap_or_default();
    let rows = (0..160).map(|zeros| [&live[..5], &vec![0; zeros]].concat());
    [encode(&history), encode(&Claim::<()>::Released)].into_iter().flatten().chain(rows).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_seed_upsets_its_target_when_cut_short_or_with_a_byte_changed() {
        for target in &super::TARGETS {
            for seed in (target.seeds)().into_iter().take(4) {
                for at in (0..seed.len()).step_by(1 + seed.len() / 100) {
                    (target.run)(&seed[..at]);
                    (target.run)(&[&seed[..at], &[!seed[at]], &seed[at + 1..]].concat());
                }
                (target.run)(&seed);
            }
        }
    }
}
