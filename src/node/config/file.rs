//! Reads the config file, and the files that hold secrets.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::{Table, Value};

use super::value::Parsed;

/// Far more than any configuration or secret, so that a wrong path cannot fill the memory.
const MOST_BYTES: u64 = 1 << 20;

/// Values by dotted key, such as `s3_api.s3_region`.
pub type Keys = BTreeMap<String, Value>;

pub fn read_keys(path: &Path) -> Result<Keys> {
    let text = read_text(path).with_context(|| format!("cannot read the config file {}", path.display()))?;
    parse(&text).with_context(|| path.display().to_string())
}

/// A secret that the node made for itself, if it has.
pub fn read_kept<T>(path: &Path, parse: impl FnOnce(&str) -> Parsed<T>) -> Result<Option<T>> {
    if matches!(path.try_exists(), Ok(false)) {
        return Ok(None);
    }
    let text = read_text(path).map_err(|error| anyhow!("cannot read {}: {error}", path.display()))?;
    parse(&text).map(Some).map_err(|why| anyhow!("{} {why}", path.display()))
}

/// Reads UTF-8, or UTF-16 with a byte-order mark, as editors on Windows save them.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MOST_BYTES, "it is larger than 1 MiB; is this the right file?");
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok().filter(|_| rest.is_empty())
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => Some(String::from_utf8(bytes).map_err(|error| {
            let good = error.as_bytes().iter().take(error.utf8_error().valid_up_to());
            anyhow!("line {} is not UTF-8 text; save it as UTF-8", 1 + good.filter(|&&byte| byte == b'\n').count())
        })?),
    };
    let Some(text) = text.filter(|text| !text.contains('\0')) else { bail!("it is not UTF-8 text; save it as UTF-8") };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn parse(text: &str) -> Result<Keys> {
    let top: Table = text.parse().map_err(|error| syntax_error(text, &error))?;
    let mut keys = Keys::new();
    for (name, value) in top {
        match value {
            Value::Table(table) => keys.extend(table.into_iter().map(|(key, value)| (format!("{name}.{key}"), value))),
            value => drop(keys.insert(name, value)),
        }
    }
    Ok(keys)
}

/// The parser's own message quotes the line, which may hold a secret.
fn syntax_error(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or(text);
    let index = before.matches('\n').count();
    let line = text.lines().nth(index).unwrap_or_default();
    let key = line.split_once(['=', ':']).map(|(key, _)| key.trim());
    let key = key.filter(|key| !key.is_empty() && key.chars().all(|c| c.is_ascii_lowercase() || "_23".contains(c)));
    let remedy = if line.contains(['“', '”', '‘', '’']) {
        "use plain quotes (\"), not typographic ones"
    } else if line.chars().any(|c| c.is_whitespace() && !c.is_ascii() || c == '\u{200b}' || c == '\u{feff}') {
        "the line has a non-breaking or invisible space; type it again"
    } else if line.trim_start().starts_with("```") {
        "remove the ``` lines that were pasted with it"
    } else if error.message().contains("duplicate") {
        "keep one of the two"
    } else {
        r#"write each setting as key = "text", key = 123 or key = true; sizes and durations go in quotes"#
    };
    let place = key.map(|key| format!(", at `{key}`")).unwrap_or_default();
    anyhow!("line {}{place}: {}; {remedy}", index + 1, error.message().trim())
}
