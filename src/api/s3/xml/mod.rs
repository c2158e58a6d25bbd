//! S3's XML documents.

mod read;
mod write;

pub use read::{Element, MAX_BYTES};
pub use write::{DECLARATION, Xml, xml_response};
