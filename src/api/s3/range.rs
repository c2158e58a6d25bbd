//! Byte ranges.

use std::ops::Range;

use super::error::{Code, Result, invalid_argument};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ByteRange {
    /// Both ends are included.
    Span {
        first: u64,
        last: Option<u64>,
    },
    Suffix(u64),
}

/// A position too large to hold is past the end of any object all the same.
fn position(digits: &str) -> Option<u64> {
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| digits.parse().unwrap_or(u64::MAX))
}

impl ByteRange {
    /// `None` for a header that is malformed or asks for several ranges: S3 then sends the whole object.
    pub fn parse(header: &str) -> Option<Self> {
        let (unit, span) = header.split_once('=')?;
        let ends = span.trim().split_once('-').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
        match ends {
            ("", length) => Some(Self::Suffix(position(length)?)),
            (first, "") => Some(Self::Span { first: position(first)?, last: None }),
            (first, last) => {
                let (first, last) = (position(first)?, position(last)?);
                (first <= last).then_some(Self::Span { first, last: Some(last) })
            }
        }
    }

    /// The bytes that this selects from an object, or `None` if there are none.
    pub fn within(self, size: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::Span { first, last } => first..last.map_or(size, |last| last.saturating_add(1).min(size)),
            Self::Suffix(length) => size.saturating_sub(length)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

/// Reads `x-amz-copy-source-range`, which must give both ends and is never cut to fit.
pub fn copy_range(header: &str, size: u64) -> Result<Range<u64>> {
    match ByteRange::parse(header) {
        Some(ByteRange::Span { first, last: Some(last) }) if last < size => Ok(first..last + 1),
        Some(ByteRange::Span { last: Some(_), .. }) => {
            Err(Code::InvalidRange.because(format!("The range is not valid for a source object of {size} bytes.")))
        }
        _ => Err(invalid_argument("x-amz-copy-source-range", header, "must be of the form bytes=first-last")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crdt::tests::seeded;

    #[test]
    fn ranges_are_cut_to_the_object() {
        for (header, expected) in [
            ("bytes=0-0", Some(0..1)),
            ("bytes=4-", Some(4..10)),
            ("bytes=4-99999999999999999999999", Some(4..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=-30", Some(0..10)),
            ("bytes=10-", None),
            ("bytes=-0", None),
        ] {
            assert_eq!(ByteRange::parse(header).unwrap().within(10), expected, "{header}");
        }
    }

    #[test]
    fn malformed_and_multiple_ranges_are_ignored() {
        for header in ["", "0-1", "bytes=-", "bytes=2-1", "bytes=+1-2", "bytes=0-1,3-4", "lines=0-1"] {
            assert_eq!(ByteRange::parse(header), None, "{header}");
        }
    }

    #[test]
    fn a_copy_range_must_be_exact() {
        assert_eq!(copy_range("bytes=2-9", 10).unwrap(), 2..10);
        assert_eq!(copy_range("bytes=2-10", 10).unwrap_err().code(), Code::InvalidRange);
        assert_eq!(copy_range("bytes=2-", 10).unwrap_err().code(), Code::InvalidArgument);
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn a_range_never_leaves_the_object(header in "bytes=[0-9]{0,21}-[0-9]{0,21}", size: u64, shift in 0..64) {
            if let Some(range) = ByteRange::parse(&header).and_then(|range| range.within(size >> shift)) {
                prop_assert!(range.start < range.end && range.end <= size >> shift);
            }
        }
    }
}
