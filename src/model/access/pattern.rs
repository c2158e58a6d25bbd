//! The wildcards of policies.

/// `*` stands for any text, and `?` for one character.
pub fn matches(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = after(pieces.next().unwrap_or_default(), text) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    // The earliest match of each piece leaves the most for the others, so nothing is tried twice.
    for piece in pieces {
        let found = match piece.contains('?') {
            true => rest.char_indices().find_map(|(at, _)| after(piece, &rest[at..])),
            false => rest.split_once(piece).map(|(_, rest)| rest),
        };
        let Some(found) = found else { return false };
        rest = found;
    }
    let mut end = rest.chars().rev();
    last.chars().rev().all(|wanted| end.next().is_some_and(|found| wanted == '?' || wanted == found))
}

/// What follows `piece` at the start of `text`.
fn after<'a>(piece: &str, text: &'a str) -> Option<&'a str> {
    let mut rest = text.chars();
    piece
        .chars()
        .all(|wanted| rest.next().is_some_and(|found| wanted == '?' || wanted == found))
        .then_some(rest.as_str())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crdt::tests::seeded;

    fn by_definition(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            (['*', rest @ ..], _) => (0..=text.len()).any(|at| by_definition(rest, &text[at..])),
            ([wanted, rest @ ..], [found, more @ ..]) => {
                (*wanted == '?' || wanted == found) && by_definition(rest, more)
            }
            (_, []) => false,
        }
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn matching_agrees_with_its_definition(pattern in "[aé*?]{0,6}", text in "[aé*]{0,6}") {
            let chars = |text: &str| text.chars().collect::<Vec<_>>();
            prop_assert_eq!(matches(&pattern, &text), by_definition(&chars(&pattern), &chars(&text)));
        }
    }
}
