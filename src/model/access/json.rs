//! JSON as policies use it. A repeated name is an error, since dropping either value could widen access.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

#[derive(Debug)]
pub enum Json {
    /// Numbers and booleans too: policies give them with or without quotes.
    Text(String),
    List(Vec<Json>),
    Map(BTreeMap<String, Json>),
}

impl Json {
    pub fn parse(document: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(document).map_err(|error| format!("it is not valid JSON: {error}"))
    }

    /// `what` names the value in the error.
    pub fn into_map(self, what: &str) -> Result<BTreeMap<String, Json>, String> {
        match self {
            Json::Map(map) => Ok(map),
            _ => Err(format!("{what} must be an object")),
        }
    }

    pub fn into_text(self, what: &str) -> Result<String, String> {
        match self {
            Json::Text(text) => Ok(text),
            _ => Err(format!("{what} must be a string")),
        }
    }

    /// One value stands for a list of one.
    pub fn into_list(self, what: &str) -> Result<Vec<Json>, String> {
        match self {
            Json::List(list) if list.is_empty() => Err(format!("{what} must not be empty")),
            Json::List(list) => Ok(list),
            one => Ok(vec![one]),
        }
    }

    pub fn into_texts(self, what: &str) -> Result<Vec<String>, String> {
        self.into_list(what)?.into_iter().map(|item| item.into_text(what)).collect()
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Builder)
    }
}

struct Builder;

macro_rules! as_text {
    ($($visit:ident $kind:ty),*) => {
        $(fn $visit<E: Error>(self, value: $kind) -> Result<Json, E> {
            Ok(Json::Text(value.to_string()))
        })*
    };
}

impl<'de> Visitor<'de> for Builder {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, a list or an object")
    }

    as_text!(visit_str &str, visit_bool bool, visit_u64 u64, visit_i64 i64, visit_f64 f64);

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut map = BTreeMap::new();
        while let Some((name, value)) = entries.next_entry::<String, Json>()? {
            if map.contains_key(&name) {
                return Err(Error::custom(format!("{name:.64} comes twice")));
            }
            map.insert(name, value);
        }
        Ok(Json::Map(map))
    }
}
