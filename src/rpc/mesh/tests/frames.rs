use proptest::prelude::*;

use super::*;
use crate::crdt::tests::seeded;
use crate::rpc::mesh::frame::{BadFrame, Decoder, Frame, HEADER_BYTES, Kind, MAX_MESSAGE_BYTES};

fn frames() -> impl Strategy<Value = Vec<u8>> {
    let part = || prop::collection::vec(any::<u8>(), 0..20).prop_map(Bytes::from);
    (prop::sample::select(&Kind::ALL), any::<u16>(), any::<u64>(), part(), part()).prop_map(
        |(kind, method, id, head, payload)| Frame { kind, method, id, message: Message { head, payload } }.to_vec(),
    )
}

/// The frames up to the first error, encoded again.
fn decode<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Vec<u8>>, Option<BadFrame>) {
    let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
    for mut piece in pieces {
        while !piece.is_empty() {
            match decoder.decode(&mut piece) {
                Ok(frame) => frames.extend(frame.map(|frame| frame.to_vec())),
                Err(error) => return (frames, Some(error)),
            }
        }
    }
    (frames, None)
}

/// Each of them is a whole header.
fn malformed() -> [(Vec<u8>, BadFrame); 4] {
    let with = |at: usize, bytes: &[u8]| {
        let mut header = Frame::new(Kind::Request, 1, Message::default()).to_vec();
        header[at..at + bytes.len()].copy_from_slice(bytes);
        header
    };
    let over = MAX_MESSAGE_BYTES as u32 + 1;
    [
        (with(0, &[2]), BadFrame::Version(2)),
        (with(1, &[6]), BadFrame::Kind(6)),
        (with(16, &over.to_be_bytes()), BadFrame::TooLong(over.into())),
        (with(12, &[0xff; 8]), BadFrame::TooLong(2 * u64::from(u32::MAX))),
    ]
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn frames_read_back_at_any_split(frames in prop::collection::vec(frames(), 0..5), step in 1..100usize) {
        prop_assert_eq!(decode(frames.concat().chunks(step)), (frames, None));
    }

    #[test]
    fn a_damaged_stream_reads_the_same_at_any_split(
        frames in prop::collection::vec(frames(), 1..5),
        (place, byte) in any::<(prop::sample::Index, u8)>(),
        step in 1..100usize,
    ) {
        let mut stream = frames.concat();
        *place.get_mut(&mut stream) = byte;
        prop_assert_eq!(decode(stream.chunks(step)), decode([stream.as_slice()]));
    }
}

#[test]
fn a_malformed_header_is_refused_at_any_split() {
    for (header, error) in malformed() {
        for split in 0..=HEADER_BYTES {
            assert_eq!(decode([&header[..split], &header[split..]]), (Vec::new(), Some(error.clone())));
        }
    }
}

#[tokio::test]
async fn a_malformed_or_unexpected_frame_closes_the_connection() {
    let node = Node::start(config(1)).await;
    let unexpected =
        [Kind::Hello, Kind::Reply, Kind::Fault].map(|kind| Frame::new(kind, 99, Message::default()).to_vec());
    for (incarnation, bytes) in (0..).zip(malformed().map(|(header, _)| header).into_iter().chain(unexpected)) {
        let mut peer = Scripted::join(&node, incarnation).await;
        let (first, rest) = bytes.split_at(1 + 3 * incarnation as usize);
        peer.write(first).await;
        peer.write(rest).await;
        timeout(PATIENCE / 2, node.sees(&[])).await.expect("it should not take the silence time-out");
    }
}
