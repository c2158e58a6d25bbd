//! Which web pages may use a bucket from a browser.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CorsRule {
    pub id: Option<String>,
    /// Each may hold one `*`, as may each of `headers`.
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub exposed: Vec<String>,
    pub max_age_seconds: Option<u32>,
}

impl CorsRule {
    pub fn allows(&self, origin: &str, method: &str, headers: &[&str]) -> bool {
        let is_listed = |patterns: &[String], text: &str| patterns.iter().any(|pattern| matches(pattern, text));
        self.methods.iter().any(|allowed| allowed == method)
            && is_listed(&self.origins, origin)
            && headers.iter().all(|header| is_listed(&self.headers, header))
    }
}

/// Neither origins nor the names of headers have a case.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else { return pattern.eq_ignore_ascii_case(text) };
    let Some((head, rest)) = text.split_at_checked(start.len()) else { return false };
    let tail = rest.len().checked_sub(end.len()).and_then(|at| rest.get(at..));
    head.eq_ignore_ascii_case(start) && tail.is_some_and(|tail| tail.eq_ignore_ascii_case(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_the_middle_only() {
        for (origin, expected) in [
            ("https://a.example.com", true),
            ("HTTPS://A.B.EXAMPLE.COM", true),
            ("https://example.com", false),
            ("https://a.example.com.other.test", false),
            ("http://a.example.com", false),
            ("https:/é", false),
        ] {
            assert_eq!(matches("https://*.example.com", origin), expected, "{origin}");
        }
        assert!(!matches("ab*ba", "aba"));
    }
}
