//! The encoding of every stored record: a version byte, then postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::fault::{Fault, Result};

const VERSION: u8 = 1;

/// Equal values give equal bytes, which the Merkle trees rely on.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(VERSION);
    postcard::to_extend(value, bytes).map_err(|error| Fault::Corrupt(format!("cannot encode a record: {error}")))
}

/// `what` names the record in errors.
pub fn decode<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&VERSION, body)) => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            Ok(_) => Err(Fault::Corrupt(format!("a record of {what} has bytes left over"))),
            Err(error) => Err(Fault::Corrupt(format!("a record of {what}: {error}"))),
        },
        Some((&version, _)) if version > VERSION => Err(Fault::TooNew(format!("a record of {what}"))),
        _ => Err(Fault::Corrupt(format!("a record of {what} has no version"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_or_newer_records_are_errors_and_never_empty() {
        let good = encode(&Some("value")).unwrap();
        assert_eq!(decode::<Option<String>>("test", &good).unwrap().as_deref(), Some("value"));
        for damaged in [&[][..], &[0, 0], &good[..good.len() - 1], &[&good[..], &[0]].concat()] {
            assert!(matches!(decode::<Option<String>>("test", damaged), Err(Fault::Corrupt(_))));
        }
        assert!(matches!(decode::<Option<String>>("test", &[VERSION + 1, 0]), Err(Fault::TooNew(_))));
    }
}
