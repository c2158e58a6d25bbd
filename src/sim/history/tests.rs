use proptest::prelude::*;

use super::*;
use crate::crdt::tests::seeded;

fn verdict(lines: &[&str]) -> Result<(), String> {
    check(&parse(&lines.join("\n")).unwrap())
}

const PUT_A: &str = r#"{"op":"put","key":"d/k","value":"a","start":1,"end":2,"outcome":"ok","node":3}"#;

#[test]
fn a_write_of_unknown_outcome_may_land_late_but_not_flicker() {
    let put_b = r#"{"op":"put","key":"d/k","value":"b","start":3,"end":4,"outcome":"unknown"}"#;
    let get = |value: &str, at: u64| {
        format!(r#"{{"op":"get","key":"d/k","value":"{value}","start":{at},"end":{at},"outcome":"ok"}}"#)
    };
    assert_eq!(verdict(&[PUT_A, put_b, &get("a", 5), &get("b", 6)]), Ok(()));
    assert!(verdict(&[PUT_A, put_b, &get("b", 5), &get("a", 6)]).unwrap_err().contains("not linearizable"));
    assert!(verdict(&[PUT_A, &put_b.replace("unknown", "refused"), &get("b", 5)]).is_err());
}

#[test]
fn a_listing_must_show_what_was_acknowledged_before_it() {
    let delete = r#"{"op":"delete","key":"d/k","start":3,"end":6,"outcome":"ok"}"#;
    let holds = |at: u64, rest: &str| {
        verdict(&[PUT_A, delete, &format!(r#"{{"op":"list","start":{at},"end":{at},"outcome":"ok",{rest}}}"#)]).is_ok()
    };
    let (shown, grouped, empty) =
        (r#""entries":[["d/k","a"]]"#, r#""delimiter":"/","entries":[["d/",null]]"#, r#""entries":[]"#);
    assert_eq!([0, 4, 7].map(|at| holds(at, shown)), [false, true, false]);
    assert_eq!([0, 4, 7].map(|at| holds(at, grouped)), [false, true, false]);
    assert_eq!([0, 4, 7].map(|at| holds(at, empty)), [true, true, true]);
    assert!(!holds(4, r#""entries":[["d/k","b"]]"#));
    assert!(!holds(4, r#""entries":[["d/k","a"]],"truncated":true"#));
    assert!(!holds(4, r#""delimiter":"/","entries":[["d/k","a"]]"#));
    let skips = r#"{"op":"list","start":3,"end":3,"outcome":"ok","entries":[]}"#;
    assert!(verdict(&[PUT_A, skips]).unwrap_err().contains("leaves out"));
}

/// Tries every order, with none of the search's short cuts.
fn has_order(value: Option<&String>, left: &[&Operation]) -> bool {
    let answered = left.iter().filter(|operation| operation.outcome != Outcome::Unknown);
    let Some(deadline) = answered.map(|operation| operation.end).min() else { return true };
    (0..left.len()).filter(|&index| left[index].start <= deadline).any(|index| {
        let holds = |condition: &Option<Condition>| match condition {
            None => true,
            Some(Condition::Absent) => value.is_none(),
            Some(Condition::Present) => value.is_some(),
            Some(Condition::Matches(wanted)) => value == Some(wanted),
        };
        let (is_met, after) = match &left[index].request {
            Request::Put { value, condition, .. } => (holds(condition), Some(value)),
            Request::Delete { condition, .. } => (holds(condition), None),
            Request::Get { value: seen, .. } => (seen.as_ref() == value, value),
            Request::List(_) => unreachable!(),
        };
        let rest = [&left[..index], &left[index + 1..]].concat();
        match left[index].outcome {
            Outcome::Unmet => !is_met && has_order(value, &rest),
            _ => is_met && has_order(after, &rest),
        }
    })
}

fn operations() -> impl Strategy<Value = Operation> {
    let value = || (0..3u8).prop_map(|value| value.to_string());
    let condition = prop::option::of(prop_oneof![
        Just(Condition::Absent),
        Just(Condition::Present),
        value().prop_map(Condition::Matches)
    ]);
    (0..3u8, prop::option::of(value()), condition, 0..12u64, 0..4u64, 0..4u8).prop_map(
        |(kind, value, condition, start, length, outcome)| {
            let key = String::from("k");
            let outcome = match outcome {
                0 | 1 if kind > 0 => Outcome::Unknown,
                2 if kind > 0 && condition.is_some() => Outcome::Unmet,
                _ => Outcome::Ok,
            };
            let request = match (kind, value) {
                (0, value) => Request::Get { key, value },
                (_, Some(value)) => Request::Put { key, value, condition },
                (_, None) => Request::Delete { key, condition },
            };
            Operation { request, start, end: start + length, outcome }
        },
    )
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn the_search_agrees_with_trying_every_order(history in prop::collection::vec(operations(), 1..8)) {
        prop_assert_eq!(check(&history).is_ok(), has_order(None, &Vec::from_iter(&history)));
    }
}
