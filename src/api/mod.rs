//! Everything that speaks HTTP. A handler parses, authorises, calls the model and renders.

pub mod admin;

mod console;

pub mod s3;

pub mod server;
