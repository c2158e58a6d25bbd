//! Looks settings up in the environment and the config file, and gathers all that is wrong with them.
//!
//! The keys that exist are exactly those that were asked for, so there is no second list to keep in step.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use toml::Value;

use super::file::{self, Keys};
use super::value::{self, Parsed};

/// In order of precedence.
pub const PREFIXES: [&str; 2] = ["CARPORT_", "GARAGE_"];

/// A name this similar to a known one is taken for a slip of the hand.
const SIMILAR: f64 = 0.7;

/// Stricter, since other programs also define variables with our prefixes.
const SIMILAR_VARIABLE: f64 = 0.85;

pub type Variables = BTreeMap<String, String>;

pub struct Source {
    file: Option<PathBuf>,
    keys: Keys,
    variables: Variables,
    known: Vec<&'static str>,
    problems: Vec<String>,
    notices: Vec<String>,
}

impl Source {
    pub fn open(file: Option<&Path>, mut variables: Variables) -> Result<Self> {
        // Compose files and shells write `NAME=` for a variable that is not set.
        variables.retain(|_, value| !value.is_empty());
        let keys = file.map(file::read_keys).transpose()?.unwrap_or_default();
        Ok(Self { file: file.map(Into::into), keys, variables, known: vec![], problems: vec![], notices: vec![] })
    }

    /// `None` if `key` is not set, or is wrong; [`Source::finish`] then reports it.
    pub fn get<T>(&mut self, key: &'static str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        self.known.push(key);
        let value = match self.variable(key) {
            Some((_, text)) => Value::from(text),
            None => self.keys.get(key)?.clone(),
        };
        parse(&value).map_err(|why| self.refuse(key, &why)).ok()
    }

    /// Overwrites a default.
    pub fn set<T>(&mut self, target: &mut T, key: &'static str, parse: impl Fn(&Value) -> Parsed<T>) {
        if let Some(value) = self.get(key, parse) {
            *target = value;
        }
    }

    /// A relative path in the file starts at the file's folder, so that it means the same from anywhere.
    pub fn path(&mut self, key: &'static str, parse: impl Fn(&Value) -> Parsed<String>) -> Option<PathBuf> {
        let path = self.get(key, parse)?;
        Some(self.resolve(key, Path::new(&path)))
    }

    /// For one of several paths that were given under `key`.
    pub fn resolve(&mut self, key: &'static str, path: &Path) -> PathBuf {
        if path.to_string_lossy().starts_with('~') {
            self.refuse(key, "starts with ~, which only a shell expands; write the whole path");
        }
        let base = self.file.as_deref().and_then(Path::parent).filter(|_| self.variable(key).is_none());
        base.map_or_else(|| path.into(), |base| base.join(path))
    }

    /// A secret given under `key`, or in the file that `file_key` names.
    pub fn secret<T>(
        &mut self,
        (key, file_key): (&'static str, &'static str),
        may_be_public: bool,
        parse: impl Fn(&Value) -> Parsed<T>,
    ) -> Option<T> {
        self.known.extend([key, file_key]);
        let rank = |key| (self.variable(key).is_some(), self.is_set(key) && self.variable(key).is_none());
        match rank(key).cmp(&rank(file_key)) {
            std::cmp::Ordering::Greater => self.get(key, parse),
            std::cmp::Ordering::Less => {
                let path = self.path(file_key, value::text)?;
                let secret = read_secret(&path, may_be_public)
                    .and_then(|text| parse(&text.into()).map_err(|why| format!("names a file whose content {why}")));
                secret.map_err(|why| self.refuse(file_key, &why)).ok()
            }
            std::cmp::Ordering::Equal => {
                if self.is_set(key) {
                    self.refuse(key, &format!("is set together with `{file_key}`; keep one of the two"));
                }
                None
            }
        }
    }

    /// Accepts a key that has no effect, or with `table.*` a whole table.
    pub fn ignore(&mut self, key: &'static str, why: &str) {
        self.known.push(key);
        if let Some(table) = key.strip_suffix(".*") {
            let before = self.keys.len();
            // A setting that was added at the end of the file lands in its last table, and must not be lost there.
            self.keys.retain(|key, _| split(key).0 != Some(table) || self.known.contains(&split(key).1));
            if self.keys.len() < before {
                self.notices.push(format!("{}: [{table}] has no effect: {why}", self.origin()));
            }
        } else if self.is_set(key) {
            self.notice(key, &format!("has no effect: {why}"));
        }
    }

    #[cfg(test)]
    pub fn known(&self) -> &[&'static str] {
        &self.known
    }

    pub fn is_set(&self, key: &str) -> bool {
        self.variable(key).is_some() || self.keys.contains_key(key)
    }

    pub fn refuse(&mut self, key: &str, why: &str) {
        self.problems.push(format!("{} {why}", self.name(key)));
    }

    pub fn notice(&mut self, key: &str, what: &str) {
        self.notices.push(format!("{} {what}", self.name(key)));
    }

    /// The notices, or every problem at once.
    pub fn finish(&mut self) -> Result<Vec<String>> {
        // A misspelt key comes first, since it explains why another is missing.
        let unknown = self.keys.keys().filter(|key| !self.known.contains(&key.as_str()));
        let mut problems: Vec<_> = unknown
            .map(|key| format!("{}: {} is not a setting; {}", self.origin(), shown(key), self.remedy(key)))
            .collect();
        problems.append(&mut self.problems);
        if !problems.is_empty() {
            bail!("{}", problems.join("\n"));
        }
        Ok([std::mem::take(&mut self.notices), self.misspelt_variables()].concat())
    }

    fn variable(&self, key: &str) -> Option<(String, &str)> {
        variable_names(key).find_map(|name| self.variables.get(&name).map(|text| (name, text.as_str())))
    }

    fn origin(&self) -> String {
        self.file.as_ref().map_or_else(|| "configuration".into(), |file| file.display().to_string())
    }

    fn name(&self, key: &str) -> String {
        match self.variable(key) {
            Some((name, _)) => format!("the environment variable {name}"),
            None => format!("{}: {}", self.origin(), shown(key)),
        }
    }

    fn remedy(&self, unknown: &str) -> String {
        let (table, name) = split(unknown);
        if let Some(key) = self.known.iter().find(|key| split(key).1 == name && split(key).0 != table) {
            let best = closest(unknown, self.known.iter().copied().filter(|key| split(key).1 == name), 0.0);
            return match split(best.unwrap_or(key)).0 {
                Some(table) => format!("move it under [{table}]"),
                None => "move it to the top of the file, above the first [table]".into(),
            };
        }
        let tables = self.known.iter().filter_map(|key| split(key).0);
        if let Some(meant) = table.and_then(|table| closest(table, tables, SIMILAR).filter(|&meant| meant != table)) {
            return format!("did you mean [{meant}]?");
        }
        let siblings = self.known.iter().map(|key| split(key)).filter(|key| key.0 == table).map(|key| key.1);
        match closest(&name.to_lowercase(), siblings, SIMILAR) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "remove it, or see docs/configuration.md for the settings that exist".into(),
        }
    }

    fn misspelt_variables(&self) -> Vec<String> {
        let known: Vec<_> = self.known.iter().flat_map(|key| variable_names(key)).collect();
        let unknown = self.variables.keys().filter(|name| !known.contains(name));
        unknown
            .filter_map(|name| {
                let meant = closest(name, known.iter().map(String::as_str), SIMILAR_VARIABLE)?;
                Some(format!("the environment variable {name} is not a setting; did you mean {meant}?"))
            })
            .collect()
    }
}

/// In order of precedence. A token may leave out its table, as in `GARAGE_ADMIN_TOKEN`.
fn variable_names(key: &str) -> impl Iterator<Item = String> {
    let short = key.strip_prefix("admin.").filter(|name| name.contains("_token"));
    PREFIXES.into_iter().flat_map(move |prefix| {
        short.into_iter().chain([key]).map(move |key| format!("{prefix}{}", key.replace('.', "_").to_uppercase()))
    })
}

fn split(key: &str) -> (Option<&str>, &str) {
    key.split_once('.').map_or((None, key), |(table, name)| (Some(table), name))
}

fn shown(key: &str) -> String {
    match split(key) {
        (Some(table), name) => format!("`{}` in [{}]", name.escape_debug(), table.escape_debug()),
        (None, name) => format!("`{}`", name.escape_debug()),
    }
}

fn closest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>, least: f64) -> Option<&'a str> {
    let scored = candidates.map(|candidate| (strsim::normalized_damerau_levenshtein(word, candidate), candidate));
    scored.filter(|&(score, _)| score >= least).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

/// The path is shown only once it is known to be one, since it may be the secret itself under the wrong key.
fn read_secret(path: &Path, may_be_public: bool) -> Parsed<String> {
    let mode = path.metadata().map_err(|error| format!("must name a readable file: {error}"))?.permissions().mode();
    let shown = path.display();
    if mode & 0o004 != 0 && !may_be_public {
        return Err(format!(
            "names a file that every user can read; run `chmod 600 {shown}`, or set allow_world_readable_secrets = true"
        ));
    }
    file::read_text(path).map_err(|error| format!("names {shown}, which cannot be read: {error}"))
}
