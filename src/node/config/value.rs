//! How each type of setting is spelt. The environment has only text, so every type can be read from text.
//!
//! A complaint never repeats the value: a secret may have been put under the wrong key.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use toml::Value;

/// The value, or what it should have been.
pub type Parsed<T> = Result<T, String>;

pub fn text(value: &Value) -> Parsed<String> {
    match value.as_str().map(str::trim) {
        Some("") => Err("must not be empty".into()),
        Some(text) => Ok(text.into()),
        None => Err("must be text in quotes".into()),
    }
}

/// A list, or text with commas between the items.
pub fn texts(value: &Value) -> Parsed<Vec<String>> {
    match value {
        Value::Array(items) => {
            items.iter().map(|item| text(item).map_err(|why| format!("has an item that {why}"))).collect()
        }
        Value::String(all) => Ok(all.split([',', ' ']).filter(|item| !item.is_empty()).map(Into::into).collect()),
        _ => Err(r#"must be a list, such as ["one", "two"]"#.into()),
    }
}

pub fn switch(value: &Value) -> Parsed<bool> {
    let word = value.as_str().map(|word| word.trim().to_lowercase());
    match (value.as_bool(), word.as_deref()) {
        (Some(on), _) => Ok(on),
        (_, Some("true" | "yes" | "on" | "1")) => Ok(true),
        (_, Some("false" | "no" | "off" | "0")) => Ok(false),
        _ => Err("must be true or false".into()),
    }
}

pub fn number<T>(range: RangeInclusive<T>) -> impl Fn(&Value) -> Parsed<T>
where
    T: TryFrom<i64> + PartialOrd + std::fmt::Display,
{
    move |value| {
        let whole = value.as_integer().or_else(|| value.as_str()?.trim().parse().ok());
        whole
            .and_then(|whole| T::try_from(whole).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| format!("must be a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&Value) -> Parsed<T> {
    move |value| {
        let word = value.as_str().unwrap_or_default().trim();
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            format!("must be one of {}", names.join(", "))
        })
    }
}

/// Bytes, from `10G`, `10 GB`, `10GiB` and the like.
pub fn parse_size(text: &str) -> Parsed<u64> {
    match text.trim().parse::<ByteSize>() {
        // The parser saturates.
        Ok(ByteSize(bytes)) if bytes < u64::MAX => Ok(bytes),
        _ => Err(r#"must be a size, such as "500M", "10 GB" or "1.5TiB""#.into()),
    }
}

pub fn size(range: RangeInclusive<u64>) -> impl Fn(&Value) -> Parsed<u64> {
    move |value| {
        let bytes = parse_size(&value.as_str().map_or_else(|| value.to_string(), Into::into))?;
        let (least, most) = (ByteSize(*range.start()), ByteSize(*range.end()));
        if range.contains(&bytes) { Ok(bytes) } else { Err(format!("must be a size from {least} to {most}")) }
    }
}

/// Longer than any use needs, and short enough that no sum of durations overflows a clock.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub fn duration(value: &Value) -> Parsed<Duration> {
    match value.as_str().map(|text| humantime::parse_duration(text.trim())) {
        Some(Ok(duration)) if duration <= LONGEST => Ok(duration),
        Some(Ok(_)) => Err("must be less than 100 years".into()),
        _ => Err(r#"must be a duration with its unit, such as "500ms", "30s", "10m", "3h" or "7d""#.into()),
    }
}

/// For timers, which would spin at zero.
pub fn interval(value: &Value) -> Parsed<Duration> {
    duration(value).and_then(|time| if time.is_zero() { Err("must be longer than zero".into()) } else { Ok(time) })
}

pub fn bind_address(value: &Value) -> Parsed<SocketAddr> {
    let text = text(value)?;
    if text.starts_with('/') || text.starts_with("unix:") {
        return Err("cannot be a Unix socket; give an IP address and a port, such as \"127.0.0.1:3900\"".into());
    }
    let text = text.strip_prefix("localhost:").map_or_else(|| text.clone(), |port| format!("127.0.0.1:{port}"));
    match text.parse::<SocketAddr>() {
        Ok(address) if address.port() != 0 => Ok(address),
        _ => Err(r#"must be an IP address and a port, such as "[::]:3901" or "127.0.0.1:3900""#.into()),
    }
}

pub fn domain(value: &Value) -> Parsed<String> {
    name(value, "a domain, such as \".s3.example.com\"").map(|domain| domain.trim_matches('.').to_lowercase())
}

pub fn name(value: &Value, what: &str) -> Parsed<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    text(value).ok().filter(|text| text.chars().all(is_plain)).ok_or_else(|| format!("must be {what}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_spell_them() {
        for (text, bytes) in [("10G", 10_000_000_000), ("10 GB", 10_000_000_000), ("10GiB", 10 << 30), (" 1.5k", 1500)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "G", "-1G", "1,5G", "10 gigs", "99999999999EB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_duration_without_a_unit_is_refused() {
        assert_eq!(duration(&"1h 30m".into()), Ok(Duration::from_secs(5400)));
        assert!(duration(&"30".into()).is_err());
        assert!(duration(&30.into()).is_err());
        assert!(interval(&"0s".into()).is_err());
    }
}
