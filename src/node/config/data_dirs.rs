//! `data_dir`: a path, or a list of directories as Garage has it.

use toml::Value;

use super::value::{self, Parsed};
use crate::store::{DataDir, DirUse};

const SHAPE: &str = r#"must be a path in quotes, or [{ path = "...", capacity = "..." }, ...]"#;

/// The paths are as they were written.
pub fn parse(value: &Value) -> Parsed<Vec<DataDir>> {
    // The environment has only text.
    let spelt = value.as_str().map(str::trim).filter(|text| text.starts_with('['));
    let spelt = spelt.map(|list| list.parse::<Value>().map_err(|_| SHAPE)).transpose()?;
    let Some(entries) = spelt.as_ref().unwrap_or(value).as_array() else {
        return Ok(vec![DataDir::only(value::text(value).map_err(|_| SHAPE)?)]);
    };
    let dirs: Vec<_> = entries.iter().map(|entry| parse_entry(entry, entries.len() == 1)).collect::<Parsed<_>>()?;
    if !dirs.iter().any(|dir| matches!(dir.usage, DirUse::Capacity(_))) {
        return Err("has no directory to write to; give one a `capacity` and no `read_only`".into());
    }
    if dirs.iter().any(|dir| dirs.iter().filter(|other| other.path == dir.path).count() > 1) {
        return Err("lists one path twice".into());
    }
    Ok(dirs)
}

fn parse_entry(entry: &Value, is_alone: bool) -> Parsed<DataDir> {
    let is_known = |key: &String| matches!(key.as_str(), "path" | "capacity" | "read_only" | "gone");
    let entry = entry.as_table().filter(|entry| entry.keys().all(is_known)).ok_or(SHAPE)?;
    let path = entry.get("path").and_then(|path| value::text(path).ok()).ok_or(SHAPE)?;
    let flag = |key| entry.get(key).map_or(Ok(false), value::switch).map_err(|why| format!("has a `{key}` that {why}"));
    let capacity = entry.get("capacity").map(value::size(1..=u64::MAX)).transpose();
    let usage = match capacity.map_err(|why| format!("has a capacity that {why}"))? {
        _ if flag("gone")? => DirUse::Gone,
        _ if flag("read_only")? => DirUse::ReadOnly,
        Some(bytes) => DirUse::Capacity(bytes),
        None if is_alone => return Ok(DataDir::only(path)),
        None => return Err("lists several directories, so each needs a `capacity` or `read_only = true`".into()),
    };
    Ok(DataDir { path: path.into(), usage })
}
